"""Vectorised Approximate Bayesian Computation in JAX."""
