"""Giving readings their times, and putting them in order."""
