"""`jaxabc.random` beside `jax.random`, under `vmap` on one core.

taskset -c 0 python -m benchmarks.random_draws
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxabc
from benchmarks import common

LANES, DRAWS = 128, 512
CASES = [
    ("bits", ()),
    ("uniform", ()),
    ("exponential", ()),
    ("normal", ()),
    ("poisson", (3.0,)),
    ("poisson", (1e8,)),
    ("binomial", (100, 0.3)),
    ("gamma", (2.5,)),
]


def measure(function, arguments):
    """Nanoseconds a draw, and the draws' variance. Every draw has parameters of its own."""
    keys = jax.random.split(jax.random.key(0), LANES)
    arrays = [jnp.asarray(np.full((LANES, DRAWS), value)) for value in arguments]
    draw = jax.jit(jax.vmap(lambda key, *values: function(key, *values, (DRAWS,))))
    variance = np.asarray(draw(keys, *arrays), float).var()
    seconds = min(common.timed(lambda: draw(keys, *arrays))[0] for _ in range(4))
    return seconds / (LANES * DRAWS) * 1e9, variance


def main():
    common.print_hardware()
    rows = []
    for name, arguments in CASES:
        ours, theirs = (measure(getattr(x, name), arguments) for x in (jaxabc.random, jax.random))
        label = name + (f"({', '.join(f'{x:g}' for x in arguments)})" if arguments else "")
        rows.append([label, ours[0], theirs[0], theirs[0] / ours[0], theirs[1] / ours[1]])
    header = ["Draw", "jaxabc, ns", "JAX, ns", "Speed-up", "JAX's variance over ours"]
    common.print_table(header, rows, title="Random draws")


if __name__ == "__main__":
    main()
