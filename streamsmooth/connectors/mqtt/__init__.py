"""A broker as a source or a sink."""
