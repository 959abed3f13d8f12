import sys

import pytest
from PIL import Image

from demos import choosing


def test_a_causal_line_overshoots_a_step_by_a_third_and_a_centred_one_not_at_all():
    # In the limit the response after a share u of the window is 4u - 3u^2, whose top is 4/3.
    assert choosing.step_response(1, 0).max() == pytest.approx(4 / 3, abs=0.02)
    assert choosing.step_response(1, "center").max() == pytest.approx(1)


def test_draws_its_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["choosing", "--plot", str(tmp_path / "out.png")])
    choosing.main()
    actual = [float(line.split()[5]) for line in capsys.readouterr().out.splitlines() if "actual" in line]
    assert actual[-1] < actual[0] / 4
    with Image.open(tmp_path / "out.png") as picture:
        assert len(picture.getcolors()) > 20
