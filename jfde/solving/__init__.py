"""The entry points: `solve`, which hands a problem to one of the two methods, and `sweep`."""
