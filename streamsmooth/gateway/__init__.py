"""Running pipelines: configuration, saved state and metrics."""
