"""Judging whether a fixed-step solve is to be believed."""
