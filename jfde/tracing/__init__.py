"""The one door to JAX's internals: nothing outside this folder reads a jaxpr."""
