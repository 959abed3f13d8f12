"""streamsmooth fit: a model fitted to a file's columns."""

import logging
import math
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import msgspec
import numpy as np
import typer
from numpy.typing import NDArray

from streamsmooth.cli import plots
from streamsmooth.cli.series import Series, read_series
from streamsmooth.cli.table_options import File, Plot, Report, Weights, reads_table
from streamsmooth.connectors.files.whole_file import refuse_to_replace
from streamsmooth.errors import UserError
from streamsmooth.formats.table import Table
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.values.text import quoted
from streamsmooth.values.time_reader import parse_time
from streamsmooth.values.times import format_time

if TYPE_CHECKING:
    from streamsmooth.batch.fit import Fit

log = logging.getLogger("streamsmooth")

_TUNING = "Steering the fit"


def _list_option(help: str) -> object:
    return typer.Option(metavar="A,B,...", help=help, rich_help_panel=_TUNING)


@dataclass(slots=True)
class _Fitted:
    series: Series
    x: NDArray[np.float64]
    x_name: str
    fit: "Fit"
    excluded: NDArray[np.bool_]

    @property
    def used(self) -> int:
        return int(np.count_nonzero(self.fit.weights))

    @property
    def outliers(self) -> NDArray[np.bool_]:
        """The points to which a robust fit gave no weight."""
        weighted = True if self.series.weights is None else self.series.weights > 0
        rejected: NDArray[np.bool_] = (self.fit.weights == 0) & ~np.isnan(self.series.values)
        return rejected & ~self.excluded & weighted


@reads_table
def command(
    file: File,
    model: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="Such as poly1 (a line), poly2, exp1, exp1+offset, gauss2, power1, sin1 or rat21.",
        ),
    ] = "poly1",
    robust: Annotated[
        Literal["bisquare", "lar"] | None,
        typer.Option(help="Resist outliers: bisquare weights, or least absolute residuals."),
    ] = None,
    weights: Weights = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FROM..TO", help="Leave out this range of the time or x column. Repeat for more."
        ),
    ] = None,
    format: Report = "text",
    plot: Plot = None,
    start: Annotated[str | None, _list_option("Starting values. Default: found from the data.")] = None,
    lower: Annotated[str | None, _list_option("A lower bound for each coefficient; -inf for none.")] = None,
    upper: Annotated[str | None, _list_option("An upper bound for each coefficient; inf for none.")] = None,
    algorithm: Annotated[
        Literal["trust-region", "levenberg-marquardt"] | None,
        typer.Option(metavar="NAME", help="trust-region or levenberg-marquardt.", rich_help_panel=_TUNING),
    ] = None,
    origin: Annotated[
        float,
        typer.Option(metavar="X", help="Give the coefficients for x minus this.", rich_help_panel=_TUNING),
    ] = 0.0,
    normalize: Annotated[
        bool,
        typer.Option("--normalize", metavar="", help="Centre and scale x first.", rich_help_panel=_TUNING),
    ] = False,
    *,
    table: TableOptions,
) -> None:
    """Fit a curve to each field. x is the column that --time names, and need not be a time.

    Example: streamsmooth fit cooling.csv --field temp --model exp1+offset --plot cooling.png

    Exits with 1 if a fit did not converge.
    """
    from streamsmooth.batch.fit import FitWarning, fit

    first = _numbers(start, "--start")
    low, high = _numbers(lower, "--lower"), _numbers(upper, "--upper")
    bounds = (low or -math.inf, high or math.inf) if low or high else None
    refuse_to_replace("-", [file])
    plots.check_plot(plot, [file])
    recording, all_series = read_series(file, table, weights, guess_x=True)
    results = []
    for series in all_series:
        if np.isnan(series.values).all():
            continue
        x, x_name = _abscissa(recording, series, recording.dt)
        excluded = _excluded(series, x, exclude or [])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # the report says it
            try:
                found = fit(
                    x,
                    series.values,
                    model,
                    start=first,
                    weights=series.weights,
                    robust=robust,
                    exclude=excluded,
                    bounds=bounds,
                    algorithm=algorithm,
                    origin=origin,
                    normalize=normalize,
                )
            except ValueError as error:
                raise UserError(f"cannot fit {quoted(series.title)}: {error}") from None
        results.append(_Fitted(series, x, x_name, found, excluded))
    if plot is not None:
        _draw(plot, recording, results, model if robust is None else f"{model}, {robust}", recording.dt)
    if format != "text":
        sys.stdout.buffer.writelines(_as_json(result, model, robust) + b"\n" for result in results)
    else:
        text = "\n\n".join(_as_text(result, model, robust) for result in results)
        print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
    if failed := [result for result in results if not result.fit.converged]:
        log.warning(
            "the fit of %s cannot be trusted: %s", quoted(failed[0].series.title), failed[0].fit.message
        )
        raise typer.Exit(1)


def _numbers(text: str | None, option: str) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise UserError(
            f"{option} takes numbers between commas, such as 1.5,-2, not {quoted(text or '')}"
        ) from None


def _abscissa(table: Table, series: Series, dt: float | None) -> tuple[NDArray[np.float64], str]:
    """Numbers as the file has them, so that coefficients are in its units; dates from the first one on."""
    style = series.block.time_style
    if style.iso:
        return series.time - series.time[0], f"seconds since {format_time(float(series.time[0]), style)}"
    return series.time * style.per_second, plots.time_label(table, dt)


def _excluded(series: Series, x: NDArray[np.float64], ranges: list[str]) -> NDArray[np.bool_]:
    style = series.block.time_style

    def position(text: str, otherwise: float) -> float:
        try:
            return float(text) if text.strip() else otherwise
        except ValueError:
            if not style.iso:
                raise
        seconds, written = parse_time(text)
        shift = (style.utc_offset or 0) if written.utc_offset is None else 0
        return seconds - shift - float(series.time[0])

    excluded = np.zeros(len(x), np.bool_)
    for text in ranges:
        try:
            first, last = text.split("..") if ".." in text else (text, text)
            low, high = sorted((position(first, -math.inf), position(last, math.inf)))
        except ValueError:
            raise UserError(
                f"--exclude takes a range of x such as 10..20, ..5 or 30.., not {quoted(text)}"
            ) from None
        inside = ((low <= x) & (x <= high)) | np.isclose(x, low, 1e-15, 0) | np.isclose(x, high, 1e-15, 0)
        if not inside.any():
            log.warning("--exclude %s holds no point of %s", quoted(text), quoted(series.title))
        excluded |= inside
    return excluded


def _as_text(result: _Fitted, model: str, robust: str | None) -> str:
    missing = np.isnan(result.series.values)
    left_out = {
        "missing": missing,
        "excluded": result.excluded & ~missing,
        "rejected as outliers": result.outliers,
    }
    counts = "".join(f", {mask.sum():,} {why}" for why, mask in left_out.items() if mask.any())
    return "\n".join(
        [
            f"{model}{f', robust ({robust})' if robust else ''}: {result.used:,} points used{counts}",
            f"y is {plots.label(result.series.title, 200)}; x is {result.x_name}",
            str(result.fit),
        ]
    )


def _as_json(result: _Fitted, model: str, robust: str | None) -> bytes:
    fit, key = result.fit, result.series.block.key
    report = {
        **({} if key is None else {"key": key}),
        "field": result.series.field,
        "x": result.x_name,
        "model": model,
        "robust": robust,
        "formula": fit.formula,
        "names": fit.names,
        "coefficients": fit.coefficients.tolist(),
        "stderr": fit.stderr.tolist(),
        "confint": fit.confint().tolist(),
        "origin": fit.origin,
        "scale": fit.scale,
        "points": result.used,
        "sse": fit.sse,
        "rmse": fit.rmse,
        "rsquare": fit.rsquare,
        "adjusted_rsquare": fit.adjusted_rsquare,
        "dfe": int(fit.dfe),
        "converged": bool(fit.converged),
        "message": fit.message,
    }
    return msgspec.json.encode(report, enc_hook=float)


def _draw(path: Path, table: Table, results: list[_Fitted], description: str, dt: float | None) -> None:
    results = plots.first_few(results)
    with plots.figure(path, [3.0, 1.3] * len(results)) as axes:
        for result, top, bottom in zip(results, axes[::2], axes[1::2], strict=True):
            series, fit = result.series, result.fit
            x = plots.time_values(series.block)
            grid = np.linspace(result.x[0], result.x[-1], 1000)
            grid_x = plots.time_values(series.block, np.linspace(series.time[0], series.time[-1], len(grid)))
            left_out = result.excluded | result.outliers
            plots.draw_samples(top, x, np.where(left_out, np.nan, series.values))
            plots.draw_residuals(bottom, x, np.where(left_out, np.nan, fit.residuals))
            if left_out.any():
                top.plot(
                    x[left_out],
                    series.values[left_out],
                    "x",
                    color=plots.ACCENT,
                    markersize=4,
                    label="left out",
                )
            with np.errstate(all="ignore"):
                top.plot(grid_x, fit(grid), color=plots.RESULT, linewidth=1.5, label=description)
                limits = top.get_ylim()
                if fit.converged and fit.dfe and series.weights is None:
                    band = fit.predint(grid).T
                    top.fill_between(
                        grid_x, *band, color=plots.RESULT, alpha=0.1, linewidth=0, label="95% prediction"
                    )
            top.set_ylim(limits)
            top.set_ylabel(plots.field_label(table, series.field))
            top.set_title(plots.label(series.title) + ("" if fit.converged else " (not converged)"))
            plots.legend(top)
        axes[-1].set_xlabel(plots.time_label(table, dt))
