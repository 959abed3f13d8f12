"""Snapshots that a release wrote must open in every later one. Add to the fixture; never rewrite it.

Each was taken after the first 40 samples of the stream below.
"""

import base64
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsmooth as ss
from streamsmooth.filters.base import snapshots
from tests.support.filters import CLASSES, example_specs

FIXTURE = Path(__file__).with_name("snapshots_1.json")
STORED = json.loads(FIXTURE.read_text())
for later in sorted(FIXTURE.parent.glob("snapshots_1_*.json")):  # a released fixture is never edited
    STORED["filters"] += json.loads(later.read_text())["filters"]
INDEX = np.arange(80)
VALUES = np.where(INDEX == 37, np.nan, abs(INDEX % 32 - 16) + (INDEX * 7 % 5) / 8)
TIMES = 1.8e9 + INDEX + (INDEX % 3) / 4


def feed(f, timed, part):
    values = VALUES if getattr(f, "channels", None) is None else np.column_stack([VALUES, -VALUES])
    return f.process(values[part], TIMES[part] if timed else None)


@pytest.mark.parametrize("entry", STORED["filters"], ids=lambda entry: entry["spec"])
def test_a_stored_filter_carries_on(entry):
    restored, unbroken = ss.restore(base64.b64decode(entry["snapshot"])), ss.from_spec(entry["spec"])
    expected = feed(unbroken, entry["timed"], slice(None))[40:]
    assert_allclose(feed(restored, entry["timed"], slice(40, None)), expected, rtol=1e-7, atol=1e-7)
    assert_allclose(restored.flush(), unbroken.flush(), rtol=1e-7, atol=1e-7)


def test_a_stored_spline_still_knows_that_a_sliver_gives_no_rate():
    (stored,) = (entry for entry in STORED["filters"] if entry["spec"].startswith('spline(bandwidth="9s"'))
    outputs = ss.restore(base64.b64decode(stored["snapshot"])).process([5, 6, None], 1.9e9 + INDEX[:3] / 50)
    assert_allclose(outputs[-1], [5.5, np.nan], atol=0.6)


def test_a_stored_robust_fit_still_knows_the_step_of_its_sensor():
    stored = json.loads(FIXTURE.with_stem("snapshots_1_sensor_step").read_text())["stairs"]
    restored = ss.restore(base64.b64decode(stored))
    expected = restored.fresh().process(np.repeat([0, 5, 10], [6, 6, 31]))[-1]
    assert expected[1] > 1
    assert_allclose(restored.step(10), expected)


def test_one_stored_as_a_window_alone_learns_the_step_from_it():
    f = ss.Lowess(15, robust=True, stderr=True)
    f.process(np.repeat([0, 5, 10], 5))
    spec, state, _ = snapshots.unpack(f.snapshot())
    assert_allclose(ss.restore(snapshots.pack(spec, state[:-10])).process([10] * 20), f.process([10] * 20))


def test_a_stored_peak_detector_carries_on():
    restored, unbroken = ss.PeakDetector.restore(base64.b64decode(STORED["peaks"])), ss.PeakDetector(9)
    feed(unbroken, True, slice(40))
    events, expected = (feed(detector, True, slice(40, None)) for detector in (restored, unbroken))
    assert [event.kind for event in events] == ["maximum", "minimum", "maximum"]
    assert_allclose([event[1:] for event in events], [event[1:] for event in expected], rtol=0, atol=1e-6)


def test_every_kind_of_filter_is_stored():
    assert {entry["spec"].partition("(")[0] for entry in STORED["filters"]} == {
        kind._name for kind in CLASSES
    }, "run this module to add a snapshot of the new filter"


if __name__ == "__main__":
    for kind in CLASSES:
        if not any(entry["spec"].startswith(f"{kind._name}(") for entry in STORED["filters"]):
            f = ss.from_spec(example_specs(kind)[-1])
            feed(f, True, slice(40))
            snapshot = base64.b64encode(f.snapshot()).decode()
            entry = json.dumps({"spec": f.spec, "timed": True, "snapshot": snapshot})
            FIXTURE.with_stem(f"snapshots_1_{kind._name}").write_text(f'{{"filters": [\n{entry}\n]}}\n')
