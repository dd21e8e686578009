"""Derivatives of a solve: tangents for few inputs, and the adjoint for many."""
