"""Async sources and sinks."""
