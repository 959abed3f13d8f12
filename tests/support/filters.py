"""Every filter class, found by walking the package, with the example settings that it declares."""

import importlib
import inspect
import pkgutil

import numpy as np

import streamsmooth.filters
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.catalogue import from_spec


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
    return plain + list(vars(kind).get("_examples", ()))


def with_settings(spec, **settings):
    """The filter of `spec` with some keywords changed, in every stage if it is a chain."""
    made = from_spec(spec)
    if hasattr(made, "filters"):
        return type(made)(*(with_settings(stage.spec, **settings) for stage in made.filters))
    return type(made)(**{**made._settings, **settings})


def lined_up(made, y, t=None):
    """Outputs without the placeholders of a delay in samples, so that output i describes y[i]."""
    return np.concatenate([made.process(y, t)[made.delay :], made.flush()])


CLASSES = list(filter_classes())
SPECS = [spec for kind in CLASSES for spec in example_specs(kind)]
