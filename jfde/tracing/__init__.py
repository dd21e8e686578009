"""Tracing the user's functions, analysing them, and compiling the solvers with JAX.

Nothing outside this folder reads a jaxpr, and only `internals` imports what JAX keeps private.
"""
