"""Draw the tutorial's picture: the sample recording of a tank, smoothed, and its rate."""

import csv
import io

import numpy as np

import streamsmooth as ss
from demos import figure
from streamsmooth.analysis import thinning
from streamsmooth.cli.demo_sensors import sample_recording

FILTER = 'loess("26min", robust=True, delay="5min", deriv=(0, 1))'


def main():
    path = figure.picture_path(__doc__) or "docs/images/tank.png"
    _, *rows = csv.reader(io.StringIO(sample_recording()))
    stamps = np.array([time.removesuffix("Z") for time, _ in rows], "datetime64[s]")
    seconds = (stamps - stamps[0].astype("datetime64[D]")).astype(float)
    readings = np.array([level for _, level in rows], float)
    pipeline = ss.Pipeline(FILTER, live=False, rate_per="h")
    outputs = list(
        ss.each_output(pipeline.push(ss.Block({"level": readings}, seconds), 0.0) + pipeline.finish())
    )
    hours = np.array([output.time for output in outputs]) / 3600

    level, rate = axes = figure.panels(2, FILTER, "hour of the day")
    level.plot(seconds / 3600, readings, ".", color=figure.DATA, markersize=2.5, label="readings")
    for panel, name, unit, colour in (
        (level, "level", "cm", figure.RESULT),
        (rate, "level_d1", "cm/h", figure.DERIVATIVE),
    ):
        values = np.array([output.values[name] for output in outputs], float)
        panel.plot(*thinning.line(hours, values, hours[0], hours[-1], len(hours)), color=colour, label=name)
        panel.set_ylabel(unit)
    figure.save(axes, path)


if __name__ == "__main__":
    main()
