"""Ways to find the root of the discrete equations, to differentiate it and to judge it."""
