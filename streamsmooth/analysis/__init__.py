"""Filter response, tuning and peak detection."""
