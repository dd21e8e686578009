"""The error of a step, and what its estimate alone would not show."""
