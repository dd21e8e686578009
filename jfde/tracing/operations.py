"""What is known of JAX's operations as functions of real numbers.

An operation that is in none of these sets, and has no rule in `branching`, may jump.
"""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


LINEAR = _names("""
    add add_any broadcast_in_dim complex concatenate conj convert_element_type copy cumsum
    device_put dynamic_slice dynamic_update_slice fft gather imag name neg optimization_barrier pad
    real reduce_sum reduce_window_sum reshape reshard rev scatter scatter-add scatter-sub select_n
    sharding_constraint slice split squeeze stack stop_gradient sub tile transpose unstack
    bcoo_extract bcoo_fromdense bcoo_sort_indices bcoo_sum_duplicates bcoo_todense bcoo_transpose
    bcsr_extract bcsr_fromdense bcsr_todense
    all_gather all_to_all ppermute psum psum_invariant pvary reduce_scatter
""")
BILINEAR = _names("""
    conv_general_dilated dot_general mul ragged_dot_general
    bcoo_dot_general bcoo_dot_general_sampled bcoo_spdot_general bcsr_dot_general
    coo_matmat coo_matvec csr_matmat csr_matvec
""")
# These are continuous, but can stay at one value, so that a test for equality may hold for a while.
HOLDABLE = _names("abs max min reduce_max reduce_min")
KINKED = HOLDABLE | _names("""
    clamp cummax cummin reduce_window_max reduce_window_min scatter-max scatter-min sort
""")
_SMOOTH = _names("""
    acos acosh asin asinh atan atanh cbrt cos cosh div exp exp2 expm1 integer_pow log log1p log2
    logistic one_minus_square pow rsqrt sin sinh sqrt square tan tanh
    bessel_i0e bessel_i1e digamma erf erf_inv erfc igamma igamma_grad_a igammac lgamma polygamma
    regularized_incomplete_beta zeta cumlogsumexp cumprod reduce_prod scatter-mul
    cholesky cholesky_update eig eigh geqrf hessenberg householder_product lu ormqr qr schur
    spsolve svd symmetric_product triangular_solve tridiagonal tridiagonal_solve
""")
# On smooth values these change only at single points, or where f ceases to be finite.
_GUARDS = _names("eq ne is_finite debug_callback debug_print")
CONTINUOUS = LINEAR | BILINEAR | KINKED | _SMOOTH | _GUARDS
