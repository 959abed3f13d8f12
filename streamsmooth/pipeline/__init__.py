"""Records in, records out: one filter chain for each sensor and field."""
