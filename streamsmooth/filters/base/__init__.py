"""The machinery that filters are built on."""
