"""Messages to records."""
