"""The look and the command line that the demos share."""

import argparse

DATA, TRUTH, RESULT, DERIVATIVE = "0.65", "black", "tab:blue", "tab:orange"


def picture_path(description):
    """Where the person asked for the picture, or None."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--plot", metavar="OUT.png", help="draw the result into this file")
    return parser.parse_args().plot


def panels(count, title, x_label, height=2.2):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 0.6 + count * height), layout="constrained")
    axes = figure.subplots(count, sharex=True)
    axes[0].set_title(title, loc="left")
    axes[-1].set_xlabel(x_label)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def save(axes, path):
    """Add the legends and write a small PNG."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    for panel in axes:
        if panel.get_legend_handles_labels()[0]:
            panel.legend(frameon=False, fontsize="small")
    figure = axes[0].figure
    figure.align_ylabels()
    figure.set_dpi(120)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
