"""Priors: what may be given as one, its density, and its support."""
