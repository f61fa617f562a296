"""Simulations for each effective draw, by SMC's method and settings: how its defaults were chosen.

python -m benchmarks.smc_settings
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks.common import print_table
from benchmarks.two_moons import two_moons

REPEATS = 3


def normal():
    """The mean and sd of 100 normal draws, from diffuse priors."""

    def simulate(key, params):
        z = jaxabc.random.normal(key, 2)
        return jnp.stack(
            [params["mu"] + params["sigma"] * z[0] / 10, jnp.log(params["sigma"]) + z[1] / 14]
        )

    return jaxabc.Model({"mu": dist.Normal(0, 5), "sigma": dist.LogNormal(0, 1)}, simulate)


def linear():
    """Eight correlated parameters, each seen through noise."""

    def simulate(key, params):
        return jnp.cumsum(params["x"]) + 0.2 * jaxabc.random.normal(key, 8)

    return jaxabc.Model({"x": dist.Normal(0, 1).expand([8])}, simulate)


TASKS = {
    "two moons": (two_moons(), [0, 0], 0.01),
    "normal": (normal(), [1, 0.5], 0.03),
    "linear, 8": (linear(), np.linspace(0, 2, 8), 0.45),
}
SETTINGS = [
    *({"method": "population", "quantile": q} for q in (0.1, 0.25, 0.5)),
    {"method": "population", "quantile": 0.1, "proposal": "global"},
    *({"method": "moves", "quantile": q} for q in (0.1, 0.3)),
]


def cost(task, settings):
    model, observed, epsilon = task
    runs = [
        jaxabc.smc(
            jax.random.key(seed), model, observed, epsilon=epsilon, progress=False, **settings
        )
        for seed in range(REPEATS)
    ]
    simulations, ess = np.mean([(run.num_simulations, run.ess) for run in runs], axis=0)
    return f"{simulations / ess:,.0f} ({ess:.0f})"


def main():
    rows = [
        [", ".join(map(str, settings.values())), *(cost(task, settings) for task in TASKS.values())]
        for settings in SETTINGS
    ]
    print_table(
        ["method, quantile", *TASKS], rows, title="Simulations for each effective draw (ESS)"
    )


if __name__ == "__main__":
    main()
