"""The gateway's memory on Mosquitto at QoS 1 with state on: with many sensors, and over a long run."""

import statistics
from collections import deque

from benchmarks.harness import Row, table
from benchmarks.traffic import gateway, megabytes


def many_sensors(sensors=100_000):
    """A window is allocated whole, so three readings from each sensor take all that it ever will."""
    with gateway(sensors) as (traffic, process):
        peak = max(megabytes(process) for n, _ in enumerate(traffic.flood(3 * sensors)) if n % 1000 == 999)
    return Row(
        "memory, 100,000 sensors at window 31", f"{peak:.0f} MB", target="under 500 MB", met=peak < 500
    )


def long_run(messages=2_000_000, samples=100, shared=False):
    """Medians, since one sample swings by some MB with the checkpoint that happens to be under way."""
    sizes = []
    with gateway(1000, shared=shared) as (traffic, process):
        for _ in range(samples):
            deque(traffic.flood(messages // samples), maxlen=0)
            sizes.append(megabytes(process))
    early, late = statistics.median(sizes[: samples // 4]), statistics.median(sizes[-samples // 4 :])
    pipelines = " for two pipelines" * shared
    return Row(
        f"memory over {messages:,} messages{pipelines}: median of the first quarter, and of the last",
        f"{early:.1f} MB, {late:.1f} MB (at most {max(sizes):.1f})",
        target="no growth (under 2%)",
        met=late < 1.02 * early,
    )


def rows() -> list[Row]:
    return [many_sensors(), long_run(), long_run(shared=True)]


if __name__ == "__main__":
    print(table(rows()))
