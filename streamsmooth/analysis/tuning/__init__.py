"""The steps of `tune`: estimate what the signal is, then find the filter that comes closest to it."""
