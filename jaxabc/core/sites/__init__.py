"""NumPyro functions as priors and as simulators.

`running` gives each of a function's sites a value, and `program` sorts the sites into parameters,
data and records. `prior` and `simulator` make the two halves of a `Model` from that.
"""
