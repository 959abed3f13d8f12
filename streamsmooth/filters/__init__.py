"""Streaming filter objects."""
