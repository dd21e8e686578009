"""Matrices, and the linear solves of every method."""
