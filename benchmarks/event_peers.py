"""The event models in numba, rebop and jsmfsb. Each gives `run(count)`, which uses one core."""

import jax
import jax.numpy as jnp
import numba
import numpy as np

from benchmarks import event_models
from jaxabc.models.reactions.network import sides


@numba.njit
def _sir(count):
    seen = np.zeros(14)
    for _ in range(count):
        beta, gamma, s, i, time, day = (
            5 * np.random.random(),
            2 * np.random.random(),
            762,
            1,
            0.0,
            1,
        )
        while day <= 14 and i:
            infect = beta / 763 * s * i
            total = infect + gamma * i
            time += np.random.exponential() / total
            while day <= 14 and time > day:
                seen[day - 1] += i
                day += 1
            if np.random.random() * total < infect:
                s, i = s - 1, i + 1
            else:
                i -= 1
    return seen


@numba.njit
def _tuberculosis(count):
    genotypes, total = np.zeros(10_000, np.int32), 0.0
    for _ in range(count):
        birth = 5 * np.sqrt(np.random.random())
        death, mutation = birth * np.random.random(), abs(np.random.normal(0.198, 0.06735))
        genotypes[0], cases, step = 0, 1, 0
        while 0 < cases < 10_000 and step < 2_000_000:
            case, u = (
                int(np.random.random() * cases),
                np.random.random() * (birth + death + mutation),
            )
            step += 1
            if u < birth:
                genotypes[cases] = genotypes[case]
                cases += 1
            elif u < birth + death:
                cases -= 1
                genotypes[case] = genotypes[cases]
            else:
                genotypes[case] = step
        if cases == 10_000:
            for i in range(473):
                j = i + int(np.random.random() * (10_000 - i))
                genotypes[i], genotypes[j] = genotypes[j], genotypes[i]
            total += len(np.unique(genotypes[:473]))
    return total


def _rebop_oscillator():
    import rebop

    network, species = rebop.Gillespie(), list(event_models.OSCILLATOR_START)
    for text, rate in event_models.OSCILLATOR.items():
        both = (
            [x for x, n in zip(species, side, strict=True) for _ in range(n)]
            for side in sides(text, species)
        )
        network.add_reaction(float(rate), *both)
    start = event_models.OSCILLATOR_START
    return lambda count: [network.run(start, tmax=200, nb_steps=20, rng=i) for i in range(count)]


def _jsmfsb_sir():
    """It is JAX, so it may use every core."""
    import jsmfsb

    def simulate(key):
        first, second = jax.random.split(key)
        beta, gamma = jax.random.uniform(first, (2,)) * jnp.array([5, 2])

        def rates(x, time):
            return jnp.array([beta / 763 * x[0] * x[1], gamma * x[1]])

        net = jsmfsb.Spn(
            ["S", "I"], ["in", "out"], [[1, 1], [0, 1]], [[0, 2], [0, 0]], rates, [762, 1]
        )
        return jsmfsb.sim_time_series(second, net.m, 0, 14, 1, net.step_gillespie())

    batch = jax.jit(jax.vmap(simulate))
    return lambda count: [
        batch(jax.random.split(jax.random.key(i), 256)).block_until_ready()
        for i in range(count // 256)
    ]


PEERS = {
    "sir": {"numba": (lambda: _sir, 20_000), "jsmfsb": (_jsmfsb_sir, 1024)},
    "oscillator": {"rebop": (_rebop_oscillator, 8)},
    "tuberculosis": {"numba": (lambda: _tuberculosis, 2000)},
}
