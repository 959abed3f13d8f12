"""Filters that carry a state and its covariance from sample to sample."""
