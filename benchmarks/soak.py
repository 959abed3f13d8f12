"""The gateway's memory on Mosquitto at QoS 1 with state on: with many sensors, and over a long run."""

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


def long_run(messages=2_000_000, steps=10):
    sizes = []
    with gateway(1000) as (traffic, process):
        for _ in range(steps):
            deque(traffic.flood(messages // steps), maxlen=0)
            sizes.append(megabytes(process))
    return Row(
        f"memory after {messages // steps:,} messages, and after {messages:,}",
        f"{sizes[0]:.1f} MB, {sizes[-1]:.1f} MB",
        target="no growth (under 2%)",
        met=sizes[-1] < 1.02 * sizes[0],
    )


def rows() -> list[Row]:
    return [many_sensors(), long_run()]


if __name__ == "__main__":
    print(table(rows()))
