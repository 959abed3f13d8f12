"""Every filter class, found by walking the package, with example settings for the contract suite."""

import importlib
import inspect
import pkgutil

import streamsmooth.filters
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.catalogue import from_spec

# Settings worth covering, by spec name. A filter with a `window` and no other required argument needs none.
EXAMPLES = {
    "moving": ['moving(5, delay="center")', 'moving("4s", delay="1.5s")', "moving(70)"],
    "savgol": [
        'savgol(9, degree=3, delay="center", deriv=(0, 1, 2))',
        "savgol(11, degree=5, delay=2, deriv=1)",
        "savgol(5, weights=[1, 2, 3, 2, 1], delay=1)",
        'savgol("6s", degree=1, delay="center", deriv=(1, 0))',
        'savgol(8, degree=1, stderr=True, warmup="nan")',
    ],
    "lowess": ["lowess(9, delay=4, deriv=(0, 1))", "lowess(9, robust=True)"],
    "loess": ['loess("9s", delay="2s")', 'loess(11, robust=True, delay="center", stderr=True)'],
    "spline": ["spline(0.3)", 'spline(bandwidth="2s", delay=4, deriv=(0, 1, 2))'],
    "fit": [
        'fit("poly2", 9)',
        'fit("poly1", 9, robust="bisquare", delay=2)',
        'fit("poly2", "8s", robust="lar", deriv=(0, 1), stderr=True)',
    ],
    "median": ['median(5, delay="center")', "median(4)", 'median("5s")', 'median("20s", delay="7.5s")'],
    "hampel": ['hampel(7, delay="center")', 'hampel("6s")', 'hampel("9s", 1, delay="center")'],
    "exponential": ["exponential(0.3)", 'exponential(tau="4s", warmup="nan")'],
    "oneeuro": ["oneeuro(0.05, 0.5)"],
    "butterworth": ["butterworth(0.1)", 'butterworth(0.4, 5, btype="highpass")'],
    "fir": ["fir([0.5, 0.3, 0.2])", 'fir([-1, 2, 5, 3, -2], delay="center", warmup="nan")'],
    "chain": [
        "chain(moving(3, delay=1), savgol(7, delay=3, deriv=(0, 1)))",
        'chain(moving("3s", delay="center"), lowess(5, delay=1), moving("2s"))',
    ],
}


def filter_classes():
    for module in pkgutil.iter_modules(streamsmooth.filters.__path__):
        for member in vars(importlib.import_module(f"streamsmooth.filters.{module.name}")).values():
            defined_here = inspect.isclass(member) and member.__module__.endswith(f".{module.name}")
            if defined_here and issubclass(member, Filter) and "_name" in vars(member):
                yield member


def example_specs(kind):
    parameters = inspect.signature(kind).parameters.values()
    required = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    plain = [f"{kind._name}(7)"] if required == ["window"] else []
    return plain + EXAMPLES.get(kind._name, [])


def with_settings(spec, **settings):
    """The filter of `spec` with some keywords changed, in every stage if it is a chain."""
    made = from_spec(spec)
    if hasattr(made, "filters"):
        return type(made)(*(with_settings(stage.spec, **settings) for stage in made.filters))
    return type(made)(**{**made._settings, **settings})


CLASSES = list(filter_classes())
SPECS = [spec for kind in CLASSES for spec in example_specs(kind)]
