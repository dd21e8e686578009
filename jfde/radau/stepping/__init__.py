"""One step: its attempt, its acceptance, and the choice of the next."""
