"""Where a step must end, and what happens there."""
