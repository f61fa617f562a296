"""Model choice by a classifier, for more summaries than a distance can use (Pudlo et al. 2016)."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.analysis.amortised.rows import Examples, observations, warn_of_unusual
from jaxabc.analysis.choice.comparison import prior_probabilities, shared_summaries
from jaxabc.analysis.fitting.networks import (
    Layers,
    Scaler,
    apply_layers,
    as_floats,
    generator,
    in_chunks,
    in_threads,
    make_layers,
    train,
    training_progress,
)
from jaxabc.analysis.fitting.novelty import Novelty
from jaxabc.analysis.fitting.screening import screened
from jaxabc.core import upward
from jaxabc.core.model.model import Model
from jaxabc.core.pytrees import is_traced
from jaxabc.core.results.display import Report, Reported
from jaxabc.core.rng.keys import check_key, stage_key
from jaxabc.core.settings import usual_settings
from jaxabc.core.tables.table import Table
from jaxabc.core.types import Array, Devices, Key, Observed

_DEFAULT_SIMULATIONS = 50_000
_FOLDS, _HIDDEN, _BATCH_SIZE, _EPOCHS, _STEPS = 4, (64, 64), 256, 40, (600, 12_000)
_MOST_PERMUTED, _BINS = 8192, 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Classifier(Reported):
    """What `learn_classifier` gives. Each figure is from simulations that were held out, with the
    models equally probable.

    Attributes:
        names: The models.
        confusion: A `checks.Confusion`: how often each model was chosen for the data of each.
        error_rate, error_rate_se: The share of wrong choices, and its standard error.
        reliability: A row for each tenth of the choices, from the least sure: the mean probability
            that was claimed, and the share that were right. The two agree if it is calibrated.
        importances: By summary, the most important first: how much the error rate rises when it is
            shuffled. Summaries that repeat each other share the credit unevenly.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> def table(centre):
        ...     mu = rng.normal(centre, 1, 5000)
        ...     summaries = {"noise": rng.normal(size=5000), "x": rng.normal(mu, 1)}
        ...     return jaxabc.Table.from_arrays({"mu": mu}, summaries)
        >>> classifier = jaxabc.learn_classifier(jax.random.key(0), {"a": table(0), "b": table(2)})
        >>> round(classifier.error_rate, 1), list(classifier.importances)  # At best, 0.24.
        (0.2, ['x', 'noise'])
    """

    names: tuple[str, ...]
    confusion: Any
    error_rate: float
    error_rate_se: float
    reliability: np.ndarray
    importances: dict[str, float]
    _summary_names: tuple[str, ...]
    _ensemble: Any
    _novelty: Novelty

    def probabilities(
        self, observed: Observed, *, prior: Mapping[str, float] | None = None
    ) -> dict[str, Any]:
        """The posterior probability of each model. It works inside `jax.jit` and `jax.vmap`.

        Args:
            observed: The summaries; or a matrix or data frame with a row for each observation. One
                that is unlike every model's simulations is warned of.
            prior: Prior probabilities or odds, by name; by default equal.

        Returns:
            By name, a number; or an array with one for each observation.
        """
        weights = prior_probabilities(dict.fromkeys(self.names, 0), prior, int)
        matrix, batched = observations(observed, self._summary_names)
        with usual_settings():
            shares, unusual = _answer(self._ensemble, self._novelty, as_floats(weights), matrix)
        warn_of_unusual(unusual)
        if not batched:
            shares = shares[:, 0] if is_traced(shares) else shares[:, 0].tolist()
        return dict(zip(self.names, shares, strict=True))

    def _report(self) -> Report:
        leading = ", ".join(f"{name} (+{x:.1%})" for name, x in list(self.importances.items())[:5])
        gap = np.abs(np.diff(self.reliability)).mean()
        table = self.confusion._report()
        return dataclasses.replace(
            table,
            title=f"Classifier with error rate {self.error_rate:.1%} ± {self.error_rate_se:.1%}",
            notes=[
                *table.notes,
                f"its probabilities are {gap:.1%} from the share of right choices, on average",
                f"the summaries that matter most: {leading}",
            ],
        )


def _logits(scaler: Scaler, layers: Layers, summaries: Array) -> jax.Array:
    return apply_layers(layers, scaler(summaries).T).T


_logits_now = jax.jit(_logits)


@jax.jit
def _answer(ensemble: Any, novelty: Novelty, prior: Array, matrix: Array) -> tuple[Any, Array]:
    scaler, members, power, log_valid = ensemble
    logits = power * sum(_logits(scaler, layers, matrix) for layers in members) / len(members)
    return jax.nn.softmax(logits + log_valid + jnp.log(prior)).T, novelty(matrix)


def _loss(layers: Layers, inputs: Array, truth: Array) -> jax.Array:
    return -jnp.sum(truth.T * jax.nn.log_softmax(apply_layers(layers, inputs.T), axis=0), axis=0)


@usual_settings()
def learn_classifier(
    key: Key,
    models: Mapping[str, Model | Table],
    *,
    num_simulations: float | None = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = True,
) -> Classifier:
    """Learn to tell models apart by their summaries: the job of random-forest ABC.

    It needs no tolerance, and useless summaries do little harm. Four small networks each leave out
    a quarter of the simulations, on which the errors are counted and the probabilities calibrated.
    A model is as probable as its summaries make it: see `join_summaries` on what they may lose.

    Args:
        key: A PRNG key.
        models: Models, or tables of draws from their priors, by name. They must share their
            summaries, and may differ in length.
        num_simulations: For each; by default 50,000 of a model, and all of a table, up to 256 MB.
        batch_size, devices, progress: As for `rejection`.

    Returns:
        The classifier.

    References:
        Pudlo, Marin, Estoup, Cornuet, Gautier and Robert (2016).

    Examples:
        >>> def model(centre):
        ...     prior = {"mu": dist.Normal(centre, 1)}
        ...     return jaxabc.Model(prior, lambda key, p: p["mu"] + jax.random.normal(key))
        >>> models = {"near": model(0.0), "far": model(2.0)}
        >>> classifier = jaxabc.learn_classifier(jax.random.key(0), models, progress=False)
        >>> round(classifier.probabilities([0.0])["near"], 1)  # Exactly, 0.73.
        0.7
    """
    if not isinstance(models, Mapping) or not all(
        isinstance(x, Model | Table) for x in models.values()
    ):
        raise TypeError("models must be a dict of two or more models or tables, by name.")
    prior_probabilities(models, None, object)
    names, rng = shared_summaries(models), generator(stage_key(check_key(key), 0))
    running = {"batch_size": batch_size, "devices": devices, "progress": progress}
    found = [
        Examples.of(stage_key(key, i), item, num_simulations, _DEFAULT_SIMULATIONS, **running)
        for i, item in enumerate(models.values(), 1)
    ]
    sizes = np.array([len(each.summaries) for each in found])
    order = rng.permutation(sizes.sum())
    summaries = np.concatenate([each.summaries for each in found])[order]
    labels = np.repeat(np.arange(len(sizes)), sizes)[order]
    truth, weights = as_floats(np.eye(len(sizes))[labels]), 1 / (sizes[labels] * len(sizes))
    folds = np.arange(len(labels)) % _FOLDS

    def fit(inputs: np.ndarray, steps: float, fold: int, rng: Any, **more: Any) -> Any:
        rows = np.argsort(folds != fold, kind="stable")
        layers = make_layers(rng, (len(names), *_HIDDEN, len(sizes)), last_scale=0)
        limits: Any = {
            "held": int(np.sum(folds == fold)),
            "max_steps": steps,
            "batch_size": _BATCH_SIZE,
        }
        return train(
            rng, _loss, layers, [inputs[rows], truth[rows]], weights[rows], **limits, **more
        )

    def trial(used: np.ndarray | None) -> float:
        return fit(Scaler.fit(summaries, used)(summaries), _STEPS[0], 0, rng)[1]

    scaler = Scaler.fit(summaries, screened(truth, summaries, trial, margin=0.003))
    steps = np.clip(_EPOCHS * len(labels) / _BATCH_SIZE, *_STEPS)
    inputs = scaler(summaries)
    with training_progress(progress, _FOLDS) as reports:
        members = in_threads(
            lambda i, rng, stop: fit(inputs, steps, i, rng, stop=stop, report=reports[i])[0],
            rng,
            _FOLDS,
        )

    def held_out(rows: np.ndarray) -> np.ndarray:
        logits = np.zeros((len(rows), len(sizes)))
        for fold, layers in enumerate(members):
            score = functools.partial(_logits_now, scaler, layers)
            logits[fold::_FOLDS] = in_chunks(score, rows[fold::_FOLDS], 2048)
        return logits

    logits = held_out(summaries)
    powers = np.geomspace(0.5, 2, 29)
    power = powers[
        np.argmax([weights @ np.log(_softmax(x * logits)[truth > 0] + 1e-300) for x in powers])
    ]
    shares = _softmax(power * logits)
    right = shares.argmax(axis=1) == labels
    error = float(weights @ ~right)
    first = slice(_MOST_PERMUTED)
    rises = _rises(rng, held_out, summaries[first], labels[first], weights[first])
    each = [labels == i for i in range(len(sizes))]
    counts = np.array(
        [np.bincount(shares[own].argmax(axis=1), minlength=len(sizes)) for own in each]
    )
    bins = np.array_split(np.argsort(shares.max(axis=1)), _BINS)
    claims = np.column_stack([shares.max(axis=1), right])
    log_valid = np.log(
        sizes / [each.drawn for each in found]
    )  # An invalid simulation fits nothing.
    return Classifier(
        tuple(models),
        upward.confusion_of(
            tuple(models), counts, np.array([shares[own].mean(axis=0) for own in each])
        ),
        error,
        float(np.sqrt(error * (1 - error) * weights @ weights)),
        np.array([np.average(claims[rows], 0, weights[rows]) for rows in bins]),
        {names[i]: float(rises[i]) for i in np.argsort(-rises, kind="stable")},
        names,
        as_floats((scaler, members, power, log_valid)),
        Novelty.fit(summaries),
    )


def _softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _rises(
    rng: np.random.Generator,
    logits: Any,
    summaries: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """How much the error rate rises when each column is shuffled."""
    rows, errors = summaries.copy(), []
    for column in range(rows.shape[1]):
        rows[:, column] = rng.permutation(rows[:, column])
        errors.append(np.average(logits(rows).argmax(axis=1) != labels, weights=weights))
        rows[:, column] = summaries[:, column]
    return np.array(errors) - np.average(logits(rows).argmax(axis=1) != labels, weights=weights)
