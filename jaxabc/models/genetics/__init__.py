"""Coalescent trees, and the markers on them."""
