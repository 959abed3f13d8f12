"""Driving a pipeline by hand."""

from streamsmooth.formats.output.encoders import each_output
from streamsmooth.records import Record

LINE = "savgol(3, degree=1, deriv=(0, 1))"


def feed(pipeline, pairs, *, key=None, now=0.0):
    """Push (time, value) pairs of the field x, all arriving at `now`."""
    return [out for t, x in pairs for out in pipeline.push(Record({"x": x}, t, key), now)]


def run(pipeline, pairs):
    """Push the pairs, end the input, and check that every reading is accounted for."""
    outputs = feed(pipeline, pairs) + pipeline.finish()
    counts = pipeline.counts
    assert counts.held == 0
    assert counts.received == counts.used + sum(counts.dropped.values())
    return outputs


def times(results):
    return [output.time for output in each_output(results)]


def column(results, name="x"):
    return [output.values[name] for output in each_output(results)]
