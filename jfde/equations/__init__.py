"""The equations that users write, and their reduction to the one form that the solver knows."""
