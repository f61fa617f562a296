"""`amortize` on the g-and-k distribution, and `learn_classifier` beside a random forest.

    python -m benchmarks.amortised [g-and-k] [choice]

The classifiers learn from the same tables on every core, and are scored on the same fresh ones. The
forest is scikit-learn's, with 500 trees. Times include compiling.
"""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks import common
from jaxabc import models, random, summaries

ROWS, FRESH = 10_000, 10_000


def g_and_k() -> None:
    def simulate(key, p):
        z = random.normal(key, 1000)
        return p["a"] + p["b"] * (1 + 0.8 * jnp.tanh(p["g"] * z / 2)) * (1 + z**2) ** p["k"] * z

    prior = dict.fromkeys("abgk", dist.Uniform(0, 10))
    model = jaxabc.Model(prior, simulate, lambda x: summaries.quantiles(x, np.arange(1, 8) / 8))
    training, estimator = common.timed(
        lambda: jaxabc.amortize(jax.random.key(0), model, progress=False)
    )
    fresh = jaxabc.simulate(jax.random.key(1), model, 1000, progress=False)
    answer = functools.partial(estimator.posterior, jax.random.key(2), fresh.summaries)
    (first, _), (second, batch) = (common.timed(lambda: answer()) for _ in range(2))
    print(f"{estimator}\nTrained in {training:.0f} s. Answers: {first:.2f} s, then {second:.3f} s.")
    for name, truth in fresh.params.items():
        low, high = np.quantile(batch.samples[name], [0.05, 0.95], axis=1)
        print(f"90% intervals of {name} cover {np.mean((low <= truth) & (truth <= high)):.1%}")


def moving_average(order: int) -> jaxabc.Model:
    """100 steps and 7 autocorrelations; the prior is flat where the process is invertible."""

    def simulate(key, params):
        noise, first, second = random.normal(key, 102), params["u"], 0.0
        if order == 2:
            second = 2 * params["v"] - 1
            first *= 1 + second
        return noise[2:] + first * noise[1:-1] + second * noise[:-2]

    prior = {"u": dist.Uniform(-1, 1)} | ({"v": dist.Beta(2, 1)} if order == 2 else {})
    return jaxabc.Model(prior, simulate, lambda x: summaries.autocorrelation(x, range(1, 8)))


def choice() -> None:
    from sklearn.ensemble import RandomForestClassifier

    demographies = ("ancestral_growth", "exponential", "sudden", "bottleneck")
    rows = []
    for title, rivals in {
        "MA(1) against MA(2)": {f"MA({order})": moving_average(order) for order in (1, 2)},
        "Four demographies": {name: models.microsatellites(name) for name in demographies},
    }.items():
        tables = {
            name: jaxabc.simulate(jax.random.key(i), model, ROWS + FRESH, progress=False)
            for i, (name, model) in enumerate(rivals.items())
        }
        tables = {name: x.take(np.isfinite(x.summaries).all(axis=1)) for name, x in tables.items()}
        known = {name: table[:ROWS] for name, table in tables.items()}
        (x, y), (fresh, truth) = (
            labelled([table[part] for table in tables.values()])
            for part in (slice(ROWS), slice(ROWS, None))
        )
        learn = functools.partial(jaxabc.learn_classifier, jax.random.key(9), known)
        ours, classifier = common.timed(learn)
        forest = RandomForestClassifier(500, n_jobs=-1, random_state=0)
        theirs = common.timed(functools.partial(forest.fit, x, y))[0]
        chosen = np.argmax(list(classifier.probabilities(fresh).values()), axis=0)
        errors = [np.mean(each != truth) for each in (chosen, forest.predict(fresh))]
        shares = [f"{x:.1%}" for x in (errors[0], classifier.error_rate, errors[1])]
        rows.append([title, *shares[:2], ours, shares[2], theirs])
    header = ["", "jaxabc: error", "Its own estimate", "Seconds", "Forest: error", "Seconds"]
    common.print_table(header, rows, title=f"{ROWS:,} simulations of each model")


def labelled(tables: list[jaxabc.Table]) -> tuple[np.ndarray, np.ndarray]:
    labels = np.repeat(np.arange(len(tables)), list(map(len, tables)))
    return np.concatenate([table.summaries for table in tables]), labels


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    common.print_hardware()
    for part in sys.argv[1:] or ["g-and-k", "choice"]:
        {"g-and-k": g_and_k, "choice": choice}[part]()
