"""Solving in pieces, each from the checkpoint that the last one left."""
