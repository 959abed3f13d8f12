"""Compiled loops over flat arrays, and coefficient design."""
