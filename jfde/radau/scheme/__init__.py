"""The equations of one step, and the polynomial that solves them."""
