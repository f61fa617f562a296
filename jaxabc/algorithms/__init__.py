"""The samplers' algorithms as pure functions, to drive with your own `scan`, `vmap` or `shard_map`.

Each maker takes a model and an observation, and gives `init` and `step`:

    state = init(key)
    state, info = step(key, state)

`metropolis` is one chain, and its `init` also takes the parameters to start from. A step of the
others is a batch or a generation. `Posterior.from_draws` turns their draws into a result.
The samplers `jaxabc.rejection`, `smc` and `mcmc` run the same code, and add budgets, tuning,
threads, checkpoints and warnings: prefer them, unless you need a loop of your own.
"""

from jaxabc.algorithms.interface import Algorithm
from jaxabc.algorithms.metropolis import metropolis
from jaxabc.algorithms.moves import moves
from jaxabc.algorithms.population import population
from jaxabc.algorithms.rejection import rejection

__all__ = ["Algorithm", "metropolis", "moves", "population", "rejection"]
