import re

import csaps
import numpy as np
import pytest
from PIL import Image

from demos import sine_with_outliers, titanium


def run(demo, monkeypatch, capsys, tmp_path):
    picture = tmp_path / "picture.png"
    monkeypatch.setattr("sys.argv", ["demo", "--plot", str(picture)])
    demo.main()
    with Image.open(picture) as image:
        assert np.asarray(image.convert("L")).std() > 10
    return capsys.readouterr().out


def test_titanium(reference_data, monkeypatch, capsys, tmp_path):
    printed = re.findall(r"residuals (\S+)", run(titanium, monkeypatch, capsys, tmp_path))
    x, y = titanium.load(reference_data / "vectors/titanium.json")
    expected = [np.sum((y - csaps.csaps(x, y, x, smooth=p)) ** 2) for p in (0, 0.00009, 1)]
    assert [float(text) for text in printed] == pytest.approx(expected, abs=1e-4)


def test_titanium_says_where_to_get_its_data(monkeypatch, capsys):
    monkeypatch.delenv("STREAMSMOOTH_REFERENCE_DATA", raising=False)
    monkeypatch.setattr("sys.argv", ["demo"])
    with pytest.raises(SystemExit):
        titanium.main()
    assert "give its path" in capsys.readouterr().err


def test_sine_with_outliers(monkeypatch, capsys, tmp_path):
    amplitudes = dict(
        re.findall(r"(\w+) +a = ([\d.]+)", run(sine_with_outliers, monkeypatch, capsys, tmp_path))
    )
    plain, excluded, robust = (abs(float(amplitudes[name]) - 1) for name in ("plain", "excluded", "bisquare"))
    assert plain > 0.7
    assert max(excluded, robust) < plain / 2
