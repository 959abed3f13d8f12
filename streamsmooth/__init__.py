"""Real-time smoothing and derivatives for sensor streams."""

import importlib

__version__ = "0.1.0"

_HOMES = {
    "Filter": "filters.base",
    "MovingAverage": "filters.moving_average",
    "SavitzkyGolay": "filters.savitzky_golay",
    "Lowess": "filters.lowess",
    "Loess": "filters.loess",
    "SmoothingSpline": "filters.smoothing_spline",
    "RollingFit": "filters.rolling_fit",
    "Median": "filters.median",
    "Hampel": "filters.hampel",
    "Exponential": "filters.exponential",
    "OneEuro": "filters.one_euro",
    "Butterworth": "filters.butterworth",
    "FIR": "filters.fir",
    "Chain": "filters.chain",
    "restore": "filters.catalogue",
    "from_spec": "filters.catalogue",
    "smooth": "batch.smooth",
    "savgol_filter": "batch.savgol",
    "savgol_coeffs": "batch.savgol",
    "savgol_nd": "batch.savgol_nd",
    "csaps": "batch.csaps",
    "spaps": "batch.spaps",
    "fit": "batch.fit",
    "FitWarning": "batch.fit",
    "tune": "analysis.tune",
    "describe": "analysis.response",
    "PeakDetector": "analysis.peaks",
    "Pipeline": "pipeline.pipeline",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamsmooth' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"streamsmooth.{_HOMES[name]}"), name)
    return value
