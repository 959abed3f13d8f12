"""Functions over whole records."""
