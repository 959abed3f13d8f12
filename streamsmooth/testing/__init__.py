"""The contract that every filter keeps, as a check that anyone can run. It needs no test framework."""

from streamsmooth.testing.contract import check_filter

__all__ = ["check_filter"]
