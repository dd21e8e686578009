"""The adaptive method: Radau IIA, with the memory as a sum of exponentials.

Start at `step`, which holds one step on one screen. `integration` repeats it over the interval,
`check` repeats that until two integrations agree, and `solver` turns the result into a `Solution`.

Tuned constants that cite no source were set on the random problems of tests/helpers/generator.py.
A small multiple of `roundoff()` is a margin over the rounding of a few operations.
"""
