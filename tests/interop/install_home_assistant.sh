#!/usr/bin/env bash
# Installs Home Assistant's core in the environment $1. It needs Python 3.13, which $2 may name.
set -euo pipefail
venv=$1
python=${2:-}

if [[ -z $python ]]; then
  for candidate in python3.13 python3 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.13*/bin/python; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 13))' 2>/dev/null; then
      python=$candidate
      break
    fi
  done
fi
if [[ -z $python ]]; then
  echo "Home Assistant needs Python 3.13: make test-interop HOME_ASSISTANT_PYTHON=/path/to/python3.13" >&2
  exit 1
fi

if command -v uv >/dev/null; then # the same, only quicker
  "$python" -m venv --without-pip "$venv"
  install=(uv pip install --quiet --python "$venv/bin/python")
else
  "$python" -m venv "$venv"
  install=("$venv/bin/python" -m pip install --quiet --no-warn-conflicts)
fi

# Its libraries for speech take minutes to compile, and MQTT has no use for them.
"${install[@]}" --no-deps homeassistant==2025.4.4
"$venv/bin/python" - >"$venv/requirements.txt" <<'END'
from importlib.metadata import requires
for requirement in requires("homeassistant"):
    if not requirement.startswith(("pymicro-vad", "pyspeex-noise")):
        print(requirement)
END
constraints=("$venv"/lib/python*/site-packages/homeassistant/package_constraints.txt)
"${install[@]}" --requirement "$venv/requirements.txt" --constraint "${constraints[0]}" paho-mqtt
