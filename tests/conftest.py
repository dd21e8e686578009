import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite spends its time compiling. Subprocess tests and the docs run fully optimised.
jax.config.update("jax_disable_most_optimizations", True)
