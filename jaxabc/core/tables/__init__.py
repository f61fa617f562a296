"""Tables of simulations, in memory or on disk."""
