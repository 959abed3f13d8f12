"""The sliding window, and sums and medians over it."""
