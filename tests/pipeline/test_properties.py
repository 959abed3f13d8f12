"""Seeded streams with every fault of time mixed in."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from streamsmooth.formats.output.encoders import each_output
from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.records import Block, OutputBlock, Record

SPECS = [
    ['savgol(7, degree=1, delay="center", deriv=(0, 1))'],
    ['moving("8s", delay="3s")'],
    ["moving(3, delay=1)", "moving(4)"],
]
VECTORISED = [
    {},
    {"repeats": "keep", "max_gap": 40},
    {"timeout": 30},
    {"valid_range": "-2:2", "bounds": "a=0:"},
    {"scale": "a=3", "offset": 1, "require": "b=-1:", "rate_per": "h", "decimals": 3, "rename": "a=c"},
    {"weights": "b", "unit": "a=m"},
]
ROW_BY_ROW = [
    {"lateness": 4},
    {"heartbeat": 3000, "lateness": 2, "timeout": 9000},
    {"angle": "a=4", "counter": "b", "warmup": "mark"},
    {"deadband": "a=0.3", "interval": 4, "warmup": "hold"},
    {"peaks": 9, "peak_threshold": 1},
    {"every": 5, "counter": "b", "timeout": 40},
    {"stamps": "regular", "heartbeat": 700, "counter": "a"},
]


def faulty_stream(seed, size=400):
    rng = np.random.default_rng(seed)
    rows, t = [], 1000.0
    while len(rows) < size:
        fault = rng.integers(200)
        if fault == 0 and rows:
            rows += rows[-rng.integers(1, 30) :]
        t += {1: 0, 2: 50, 3: 20_000, 4: -15, 5: -900}.get(fault, rng.uniform(0.5, 1.5))
        stamp = t + {6: -2.5, 7: 90_000, 8: -t, 9: np.nan}.get(fault, 0)
        rows.append([stamp, *np.where(rng.random(2) < 0.05, np.nan, rng.normal(size=2))])
    return np.array(rows), rng


def records(rows, timed=True):
    return [Record({"a": a, "b": b}, t if timed else None, "k") for t, a, b in rows.tolist()]


@pytest.mark.parametrize("settings", VECTORISED + ROW_BY_ROW, ids=str)
@pytest.mark.parametrize("seed", range(6))
def test_blocks_give_what_records_give(seed, settings):
    rows, rng = faulty_stream(seed)
    timed, live = seed != 5, seed < 3
    by_record, by_block = (Pipeline(SPECS[seed % 3], live=live, **settings) for _ in range(2))
    expected = [out for record in records(rows, timed) for out in by_record.push(record, 0)]
    results = []
    for start, end in pairwise([0, *sorted(rng.integers(0, len(rows), 3)), len(rows)]):
        t, a, b = rows[start:end].T
        results += by_block.push(Block({"a": a, "b": b}, t if timed else None, "k"), 0)
    assert any(isinstance(result, OutputBlock) for result in results) == (settings in VECTORISED)
    outputs = list(each_output(results + by_block.finish()))
    expected += by_record.finish()
    assert [output.time for output in outputs] == [output.time for output in expected]
    for output, wanted in zip(outputs, expected, strict=True):
        close = {
            name: pytest.approx(y, abs=1e-9) if isinstance(y, float) else y
            for name, y in wanted.values.items()
        }
        assert output.values == close
    assert by_block.counts == by_record.counts


@pytest.mark.parametrize("settings", VECTORISED + ROW_BY_ROW, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_saving_and_loading_anywhere_changes_no_bit(seed, settings):
    rows, rng = faulty_stream(seed + 10)
    steady, restarted = Pipeline(SPECS[seed], **settings), Pipeline(SPECS[seed], **settings)
    for now, record in enumerate(records(rows)):
        if rng.random() < 0.1:
            record = replace(record, values={"b": record.values["b"]})
        assert restarted.push(record, now) == steady.push(record, now)
        if rng.random() < 0.2:
            state = restarted.take_changes()["k"]
            restarted = Pipeline(SPECS[seed], **settings)
            restarted.load("k", state)
    assert restarted.finish() == steady.finish()
    assert restarted.counts.received == restarted.counts.used + sum(restarted.counts.dropped.values())


@pytest.mark.parametrize("settings", VECTORISED + ROW_BY_ROW, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_counts_add_up_at_every_moment(seed, settings):
    rows, rng = faulty_stream(seed + 20)
    pipeline = Pipeline(SPECS[seed], max_idle=500, **settings)
    counts, now, outputs = pipeline.counts, 0.0, 0
    for received, record in enumerate(records(rows), 1):
        now += rng.choice([0, 1, 60, 700], p=[0.3, 0.65, 0.04, 0.01])
        outputs += len(pipeline.tick(now))
        assert pipeline.next_due() is None or pipeline.next_due() > now
        outputs += len(pipeline.push(record, now))
        assert counts.received == received == counts.used + counts.held + sum(counts.dropped.values())
    assert outputs + len(pipeline.finish()) == counts.outputs
    assert (counts.held, counts.used + sum(counts.dropped.values())) == (0, len(rows))


@pytest.mark.parametrize("seed", range(9))
def test_each_row_used_gives_one_row_out(seed):
    rows, _ = faulty_stream(seed + 30)
    pipeline = Pipeline(SPECS[seed % 3], live=False)
    outputs = [out for record in records(rows) for out in pipeline.push(record, 0)] + pipeline.finish()
    assert len(outputs) == pipeline.counts.used


@pytest.mark.parametrize("seed", range(10))
def test_shuffling_within_the_lateness_and_resending_change_nothing(seed):
    rng = np.random.default_rng(seed)
    rows = np.column_stack([np.arange(300.0), rng.normal(size=(300, 2))])
    shuffled = records(rows[np.argsort(rows[:, 0] + rng.uniform(0, 5, 300))])
    start, end = sorted(rng.integers(0, 300, 2))
    plain, patient = Pipeline(SPECS[0]), Pipeline(SPECS[0], lateness=5)
    expected = [out for record in records(rows) for out in plain.push(record, 0)] + plain.finish()
    outputs = [out for record in shuffled[:end] + shuffled[start:] for out in patient.push(record, 0)]
    assert outputs + patient.finish() == expected
