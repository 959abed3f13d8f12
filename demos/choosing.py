"""What a delay buys: less noise, and no overshoot."""

import numpy as np

import streamsmooth as ss
from demos import figure

DT, NOISE = 0.01, 0.05
WINDOW = 61


def measure(seed=0):
    """Times, noisy positions and the true speed."""
    t = np.arange(3000) * DT
    position = np.sin(1.3 * t) + 0.4 * np.sin(3.7 * t)
    speed = 1.3 * np.cos(1.3 * t) + 1.48 * np.cos(3.7 * t)
    return t, position + np.random.default_rng(seed).normal(0, NOISE, len(t)), speed


def aligned(made, y):
    return np.concatenate((made.process(y)[made.delay :], made.flush()))


def errors_by_delay(t, y, speed):
    """Each of tune's choices, and the error that it really has."""
    choices = ss.tune(y, t, deriv=1, max_delay="0.1s").choices
    misses = [(aligned(ss.from_spec(choice.spec), y) - speed)[300:-100] for choice in choices]
    return choices, [np.sqrt(np.mean(miss**2)) for miss in misses]


def step_response(degree, delay):
    return aligned(ss.SavitzkyGolay(WINDOW, degree, delay=delay), np.arange(-100, 100) >= 0)


def draw(path, t, y, speed, choices, actual):
    from matplotlib.figure import Figure

    panels = Figure(figsize=(8, 5.4), layout="constrained").subplot_mosaic("aa;bc")
    curves, errors, steps = panels.values()
    shown = slice(1000, 1500)
    for choice, colour in ((choices[0], figure.DERIVATIVE), (choices[-1], figure.RESULT)):
        estimates = aligned(ss.from_spec(choice.spec), y)
        curves.plot(t[shown], estimates[shown], color=colour, label=f"{choice.delay_seconds:g} s late")
    curves.plot(t[shown], speed[shown], ":", color=figure.TRUTH, label="truth")
    curves.set(xlabel="the instant described (s)", ylabel="speed")
    curves.set_title("The best speed from noisy positions, at once and after a wait", loc="left")

    delays = [choice.delay_seconds for choice in choices]
    errors.plot(delays, [choice.error for choice in choices], "-", color=figure.RESULT, label="expected")
    errors.plot(delays, actual, "o", color=figure.TRUTH, markersize=4, label="actual")
    errors.set(xlabel="delay (s)", ylabel="error of the speed", ylim=(0, None))
    errors.set_title("Error against delay", loc="left")

    samples = np.arange(-100, 100)
    steps.plot(samples, samples >= 0, color=figure.DATA)
    steps.plot(samples, step_response(2, 0), color=figure.DERIVATIVE, label="causal")
    steps.plot(samples, step_response(2, "center"), color=figure.RESULT, label="centred")
    steps.set(xlabel="samples after the step", xlim=(-40, 80))
    steps.set_title(f"A step through savgol({WINDOW})", loc="left")
    for panel in panels.values():
        panel.spines[["top", "right"]].set_visible(False)
    figure.save([curves, errors, steps], path)


def main():
    path = figure.picture_path(__doc__)
    t, y, speed = measure()
    choices, actual = errors_by_delay(t, y, speed)
    for choice, error in zip(choices, actual, strict=True):
        print(
            f"{choice.delay_seconds:5.2f} s  expected {choice.error:.3f}  actual {error:.3f}  {choice.spec}"
        )
    for degree in (1, 2, 4):
        causal, centred = (step_response(degree, delay).max() - 1 for delay in (0, "center"))
        print(f"degree {degree}: a step overshoots by {causal:.0%} causal, and by {centred:.0%} centred")
    if path:
        draw(path, t, y, speed, choices, actual)


if __name__ == "__main__":
    main()
