"""`mcmc`: the engine drives many Metropolis chains."""
