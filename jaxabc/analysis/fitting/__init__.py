"""Regressions and networks, fitted to simulations."""
