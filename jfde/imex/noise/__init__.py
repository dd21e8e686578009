"""Noise, as a shift of the solution: u = v + Z.

Z is the response of D^alpha Z = -damping Z + g dW/dt, where the damping is that on the diagonal of
`lam`. Its law is all but exact on any steps. What is left for v has no white noise in it, and is an
equation for the usual scheme: D^alpha v = lam v + f(t, v + Z) + (lam + damping) Z.
"""
