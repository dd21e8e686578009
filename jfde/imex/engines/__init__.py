"""Ways to find the root of the discrete equations, and to differentiate it."""
