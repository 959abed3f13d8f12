"""Errors whose message is meant for the person who runs the program."""

import importlib
import os
import shutil
from types import ModuleType


class UserError(ValueError):
    """A mistake in a file, option or setting. The message names the cause and the remedy."""


class WindowFullError(ValueError):
    """A duration window would hold more than `max_samples`. The filter is left as it was."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the command that installs it."""


class CompilerError(RuntimeError):
    """numba is switched off, or its release does not suit. The message says what to do."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, which the optional dependency group `extra` provides."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{error.name} is not installed. It comes with the '{extra}' extra: "
            f'in the streamsmooth checkout, run  pip install ".[{extra}]"'
        ) from error


def require_java() -> None:
    """Look for Java where Spark's launcher does."""
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        place = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise UserError(
            f"Spark needs Java 17 or newer, and there is none {place}. Install it (on Debian or Ubuntu: "
            "apt install openjdk-17-jre-headless), or point JAVA_HOME at it"
        )
