"""Passes over the interval, and the global error between two of them."""
