"""Loops and tables for many simulations at once, of unequal lengths."""
