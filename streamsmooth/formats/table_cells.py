"""The former home of `quoted`, from which the tune command imports it."""

from streamsmooth.pipeline.text import quoted

__all__ = ["quoted"]
