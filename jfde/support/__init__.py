"""Argument checks, compiled programs, progress and drawing: nothing here is a method."""
