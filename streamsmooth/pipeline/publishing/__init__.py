"""Which estimates are published, and in what form."""
