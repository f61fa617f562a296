"""`smc`: the engine drives population SMC, or SMC with moves."""
