"""Driving a pipeline by hand."""

from streamsmooth.formats.output.encoders import each_output
from streamsmooth.records import Record

LINE = "savgol(3, degree=1, deriv=(0, 1))"


def feed(pipeline, pairs, *, key=None, now=0.0):
    """Push (time, value) pairs, all arriving at `now`. A value is that of the field x, or a dict."""
    records = (Record(x if isinstance(x, dict) else {"x": x}, t, key) for t, x in pairs)
    return [out for record in records for out in pipeline.push(record, now)]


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


def live(pipeline, pairs, until, skew=0.0):
    """Deliver each pair at its own time plus `skew`, and tick exactly when the pipeline asks."""
    outputs = []
    for t, x in [*pairs, (until, "end")]:
        while (due := pipeline.next_due()) is not None and due < t + skew:
            outputs += pipeline.tick(due)
        if x != "end":
            outputs += feed(pipeline, [(t, x)], now=t + skew)
    return outputs
