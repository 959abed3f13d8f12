"""The one fit, for streams and for whole records."""
