"""Argument checks, progress and drawing: nothing here is a method."""
