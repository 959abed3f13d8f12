"""Starting values for the named nonlinear models. Each function takes sorted x scaled to [-1/2, 1/2]."""

from collections.abc import Callable
from functools import cache
from operator import itemgetter

import numpy as np

from streamsmooth.batch.fitting.shapes import Shape
from streamsmooth.values.arrays import Floats

_HOPELESS = 1e50
_cost = itemgetter(0)


def _linear_part(columns: list[Floats], y: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """Amplitudes of the columns that fit y best, and the weighted residuals."""
    design = np.column_stack(columns) * roots[:, None]
    sizes = np.abs(design).max(axis=0)
    if not np.all(np.isfinite(sizes) & (sizes > 1e-200)):
        return np.zeros(len(columns)), np.full(len(y), _HOPELESS)
    design /= sizes
    amplitudes = np.linalg.lstsq(design, y * roots, rcond=1e-10)[0]
    return amplitudes / sizes, y * roots - design @ amplitudes


def _refined(residuals: Callable[[Floats], Floats], start: Floats) -> tuple[float, Floats]:
    from scipy.optimize import least_squares

    found = least_squares(residuals, start, x_scale="jac", ftol=1e-4, gtol=1e-14, max_nfev=30)
    return found.cost, found.x


def start_of_sum(
    shape: Shape, count: int, offset: bool, u: Floats, y: Floats, roots: Floats, span: float
) -> Floats:
    """Add terms one at a time, then let each look for a better place given the others.

    Amplitudes are solved for at every trial (variable projection), so only rates, centres and widths
    are searched.
    """
    unit = float(np.ptp(y) or abs(y[0]) or 1.0)
    y = y / unit
    constant = [np.ones(len(u))] if offset else []

    def solve(forms: Floats) -> tuple[Floats, Floats]:
        return _linear_part([*(c for form in forms for c in shape.columns(u, form)), *constant], y, roots)

    def refined(trial: Floats) -> tuple[float, list[Floats]]:
        cost, flat = _refined(lambda flat: solve(flat.reshape(trial.shape))[1], trial.ravel())
        return cost, list(flat.reshape(trial.shape))

    def with_one_more(forms: list[Floats]) -> tuple[float, list[Floats]]:
        rest = (solve(np.array(forms))[1] if forms or offset else y * roots) * roots
        trials = [np.array([*forms, form]) for form in shape.candidates(u, rest)]
        return refined(min(trials, key=lambda trial: float(np.sum(solve(trial)[1] ** 2))))

    forms: list[Floats] = []
    for _ in range(count):
        cost, forms = with_one_more(forms)
    if count > 1:
        cost, forms = min([(cost, forms), *map(refined, shape.layouts(u, y, count))], key=_cost)
        for k in range(count):
            cost, forms = min((cost, forms), with_one_more(forms[:k] + forms[k + 1 :]), key=_cost)
    amplitudes = solve(np.array(forms))[0] * unit
    each = amplitudes[: len(amplitudes) - offset].reshape(count, -1)
    terms = [value for own, form in zip(each, forms, strict=True) for value in shape.term(own, form, span)]
    return np.array([*terms, *amplitudes[each.size :]])


@cache
def _poles_beyond_the_ends(bottom: int) -> list[Floats]:
    return [np.poly([pole] * bottom)[:-1] / (-pole) ** bottom for pole in (-0.55, 0.55, -1.5, 1.5)]


def trial_denominators(top: int, bottom: int, u: Floats, y: Floats, roots: Floats) -> list[Floats]:
    """Highest power first, and without the final 1."""
    upper, lower = np.vander(u, top + 1), np.vander(u, bottom + 1)[:, :-1]
    # Multiplying out the denominator makes the fit linear; reweighting undoes the bias that this brings.
    columns, trials = [*upper.T, *(-y * lower.T)], [np.zeros(bottom)]
    for _ in range(4):
        reweighted = roots / np.maximum(np.abs(1 + lower @ trials[-1]), 1e-6)
        trials.append(_linear_part(columns, y, reweighted)[0][top + 1 :])
    return trials[1:] + _poles_beyond_the_ends(bottom)  # noise draws those solutions' poles into the data


def start_of_ratio(top: int, bottom: int, u: Floats, y: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """Numerator and denominator, highest power first, the denominator being 1 at u = 0."""
    unit = float(np.abs(y).max() or 1.0)
    y = y / unit
    upper, lower = np.vander(u, top + 1), np.vander(u, bottom + 1)[:, :-1]

    def solve(denominator: Floats) -> tuple[Floats, Floats]:
        return _linear_part(list(upper.T / (1 + lower @ denominator)), y, roots)

    trials = trial_denominators(top, bottom, u, y, roots)
    refined = [_refined(lambda denominator: solve(denominator)[1], trial) for trial in trials]
    denominator = min(refined, key=_cost)[1]
    return solve(denominator)[0] * unit, np.append(denominator, 1.0)
