"""The adaptive method: Radau IIA on the modes, with its global error checked."""
