"""Learned summaries: predictions of the parameters' location and spread from the data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.analysis.fitting.conditional import Family, Trend
from jaxabc.analysis.fitting.networks import (
    Reporter,
    Scaler,
    apply_layers,
    in_chunks,
    make_layers,
    num_held_out,
    train,
    training_progress,
)
from jaxabc.analysis.inference.source import Source
from jaxabc.analysis.inference.tempering import Proposal
from jaxabc.core.arguments import check_choice, check_count
from jaxabc.core.data.vectors import check_observed
from jaxabc.core.model.model import Model, check_model, data_shapes
from jaxabc.core.pytrees import Struct, float_dtype, static, take
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import check_key
from jaxabc.core.settings import full_precision, usual_settings
from jaxabc.core.status import ModelError, warn
from jaxabc.core.types import Array, Devices, Key, Observed, PyTree
from jaxabc.engine.progress import Progress
from jaxabc.engine.resources import check_memory
from jaxabc.engine.tables import describe

_HIDDEN, _ROW_HIDDEN, _POOLED = (64, 64), (32,), 16
_MOST_CORRELATED = 8
_FEWEST_SIMULATIONS = 200


@usual_settings()
def learn_summary(
    key: Key,
    model: Model,
    *,
    method: str = "neural",
    num_simulations: float = 50_000,
    spread: bool | None = None,
    exchangeable: bool | Callable[[Any], Any] = False,
    pilot: Posterior | None = None,
    degree: int = 1,
    max_steps: int = 4000,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = True,
) -> Model:
    """A copy of `model` whose summaries are predictions of its parameters.

    The posterior mean is the best summary under squared error, and a regression on simulations
    estimates it (Fearnhead and Prangle 2012). The inputs are the model's summaries, or its data if
    it has none; the parameters are taken on the unconstrained scale of their supports.

    Get the new observation with `learned.summarize(data)`, or, from the old summary vector, with
    `learned.summary.from_summaries(observed)`.

    Args:
        key: A PRNG key.
        model: The model.
        method: "linear", or "neural": a linear regression plus a small network, trained on the
            Gaussian log-likelihood and stopped early on held-out simulations.
        num_simulations: How many simulations to learn from.
        spread: Whether to add each parameter's predicted log sd, which carries the posterior's
            width. By default it is added where held-out simulations show that the width varies.
        exchangeable: True if the first axis of the data runs over observations in no order, or a
            function that gives such an array from the data. Moments and, for "neural", learned
            features are then averaged over the observations, and the result ignores their order.
        pilot: An earlier posterior. Training then concentrates on the region around it, and a
            further summary, "outside", marks data unlike any from there. The prior is unchanged.
        degree: Powers of the inputs up to this enter the linear regression.
        max_steps: The most steps of training.
        batch_size, devices, progress: As for `rejection`.

    Returns:
        A model with the same prior and simulator, and the learned summary.

    Examples:
        >>> def simulator(key, params):
        ...     return params["mu"] + jax.random.normal(key, (10,))
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> learned = jaxabc.learn_summary(
        ...     jax.random.key(0), model, method="linear", num_simulations=2000, spread=False
        ... )
        >>> len(model.summary_names), len(learned.summary_names)
        (10, 1)
    """
    model = check_model(model, check_key(key))
    check_choice("method", method, ("linear", "neural"))
    count = check_count("num_simulations", num_simulations, minimum=_FEWEST_SIMULATIONS)
    degree, max_steps = check_count("degree", degree), check_count("max_steps", max_steps)
    reader = _Reader(model, exchangeable)
    source = Source(key, model, batch_size=batch_size, devices=devices)
    needed = 4 * count * source.simulations.row_bytes(keep_data=bool(exchangeable))
    check_memory(needed, f"Learning from {count:,} simulations")
    with Progress("simulate", progress) as bar:
        source.watch = lambda made: bar.show(functools.partial(describe, made, count))
        points, features, rows = _simulate(source, reader, count, pilot)
    predictor = _Predictor.linear(features, rows, points, degree, guarded=pilot is not None)
    if method == "neural":
        with training_progress(progress) as (report,):
            predictor = predictor.trained(source.rng, features, rows, points, max_steps, report)
    widths = np.full(points.shape[1], bool(spread))
    if spread is None:
        held = take((features, rows, points), slice(num_held_out(len(points))))
        widths = predictor.width_varies(*held)
    return model.replace(summary=LearnedSummary(reader, predictor, np.flatnonzero(widths)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Reader:
    """Turns data into a vector of features and, if they are exchangeable, a matrix of rows."""

    model: Model
    exchangeable: Any

    def __post_init__(self) -> None:
        if self.exchangeable and getattr(self.model.simulator, "has_parts", False):
            raise ModelError(
                "exchangeable needs the data themselves, which a Python model's summary or record "
                "leaves with its workers. Make the model without them."
            )
        if self.exchangeable:
            jax.eval_shape(self._rows, data_shapes(self.model))

    def _rows(self, data: PyTree) -> jax.Array:
        leaves = jax.tree.leaves(self.exchangeable(data) if callable(self.exchangeable) else data)
        lengths = {np.shape(leaf)[:1] for leaf in leaves}
        if len(lengths) != 1 or lengths <= {(), (1,)}:
            raise ModelError(
                "exchangeable=True needs data whose first axis runs over the observations; their "
                f"shapes are {[np.shape(leaf) for leaf in leaves]}. Pass a function that picks "
                "such an array from the data."
            )
        return jnp.concatenate(
            [jnp.reshape(x, (len(x), -1)).astype(float_dtype()) for x in leaves], 1
        )

    def __call__(self, data: PyTree, summaries: Any) -> tuple[jax.Array, jax.Array | None]:
        if not self.exchangeable:
            return summaries, None
        rows = self._rows(data)
        standard = _standardize(rows)
        features = [rows.mean(0), rows.std(0), jnp.mean(standard**3, 0), jnp.mean(standard**4, 0)]
        if rows.shape[1] <= _MOST_CORRELATED:
            products = jnp.matmul(standard.T, standard, precision="highest")
            features.append((products / len(rows))[np.triu_indices(rows.shape[1], 1)])
        return jnp.concatenate(features + ([summaries] if self.model.summary else [])), rows


def _standardize(rows: Array) -> jax.Array:
    gaps = rows - rows[..., :1, :]
    gaps -= gaps.mean(axis=-2, keepdims=True)
    spread = jnp.sqrt(jnp.mean(gaps**2, axis=-2, keepdims=True))
    return jnp.where(spread > 0, gaps / spread, 0)


def _simulate(source: Source, reader: _Reader, count: int, pilot: Any) -> tuple[Any, Any, Any]:
    proposal = None if pilot is None else _region(source, pilot)
    points, found, _ = source.draw(count, proposal, keep_data=bool(reader.exchangeable))
    source.check_enough(len(points), _FEWEST_SIMULATIONS // 2)
    features, rows = found.summaries, None
    if reader.exchangeable:
        read = jax.jit(jax.vmap(reader))
        features, rows = in_chunks(lambda x: read(*x), (found.data, found.summaries), 256)
    usable = np.flatnonzero(np.isfinite(features).all(axis=1))
    source.check_enough(len(usable), _FEWEST_SIMULATIONS // 2)
    if len(usable) < source.made:
        warn(f"{source.made - len(usable):,} invalid simulations were left out of the training.")
    return take((points, features, rows), source.rng.permutation(usable))


def _region(source: Source, pilot: Any) -> Proposal:
    names = source.space.model.parameter_names
    if not isinstance(pilot, Posterior) or set(pilot.info.parameter_names) != set(names):
        raise TypeError(f"pilot must be a Posterior of the parameters {', '.join(names)}.")
    points = source.encode({name: pilot.samples[name] for name in names})
    return source.around(points, np.asarray(pilot.weights, float))


class _Predictor(Struct):
    """The mean and log sd of each point's coordinates, in units of the linear fit's residuals."""

    scaler: Scaler
    row_scaler: Scaler | None
    trend: Trend
    log_variance: Trend
    extent: Any
    network: Any
    degree: int = static()

    @classmethod
    def linear(cls, features: Any, rows: Any, points: Any, degree: int, guarded: bool) -> Any:
        scaler, weights = Scaler.fit(features), np.ones(len(points))
        scaled = scaler(features)
        inputs = np.concatenate([scaled**power for power in range(1, degree + 1)], axis=1)
        trend = Trend.fit(inputs, points, weights)
        residuals = points - trend.predict(inputs)
        trend = trend.replace(whitening=np.diag(1 / np.maximum(residuals.std(axis=0), 1e-30)))
        squares, fitted = trend.residuals(inputs, points) ** 2, np.zeros_like(points)
        for _ in range(4):  # Fisher scoring for a gamma regression.
            log_variance = Trend.fit(
                inputs, fitted + np.minimum(squares / np.exp(fitted), 10) - 1, weights
            )
            fitted = log_variance.predict(inputs).clip(-12, 12)
        row_scaler = None if rows is None else Scaler.fit(rows[:2000].reshape(-1, rows.shape[2]))
        extent = np.maximum(np.abs(scaled).max(axis=0), 1) if guarded else None
        return cls(scaler, row_scaler, trend, log_variance, extent, None, degree)

    def trained(
        self,
        rng: Any,
        features: Array,
        rows: Array,
        points: Array,
        max_steps: int,
        report: Reporter,
    ) -> Any:
        pooled, size = 0 if rows is None else _POOLED, points.shape[1]
        network = {
            "head": make_layers(rng, (features.shape[1] + pooled, *_HIDDEN, 2 * size + 1), 0)
        }
        if pooled:
            network["rows"] = make_layers(rng, (2 * rows.shape[2], *_ROW_HIDDEN, pooled))
        inputs = self.scaler(features)
        data = [self.trend.residuals(np.asarray(self._powers(inputs)), points), inputs]
        if pooled:
            data.append(in_chunks(functools.partial(_row_inputs, self.row_scaler), rows, 256))
        limits: Any = {
            "max_steps": max_steps,
            "batch_size": 64 if pooled else 256,
            "report": report,
        }
        return self.replace(
            network=train(rng, _loss, network, data, np.ones(len(points)), **limits)[0]
        )

    def _powers(self, inputs: Array) -> jax.Array:
        return jnp.concatenate([inputs**power for power in range(1, self.degree + 1)], axis=1)

    @full_precision()
    def __call__(self, features: Any, rows: Any) -> tuple[jax.Array, jax.Array]:
        inputs = self.scaler(features)
        powers = self._powers(inputs)
        location = powers @ self.trend.slopes @ self.trend.whitening
        if self.network is None:
            return location, self.log_variance.predict(powers) / 2
        pooled = () if rows is None else (_row_inputs(self.row_scaler, rows),)
        fitted = Family(location.shape[1]).unpack(_outputs(self.network, inputs, *pooled))
        return location + fitted.means[:, 0].T, -fitted.log_diagonal[:, 0].T

    def width_varies(self, features: Array, rows: Array, points: Array) -> np.ndarray:
        """For each coordinate, whether the predicted sd clearly beats a constant one."""
        location, log_sd = jax.device_get(jax.jit(_Predictor.__call__)(self, features, rows))
        squares = ((points - self.trend.intercept) @ self.trend.whitening - location) ** 2
        variance = np.maximum(squares.mean(axis=0), 1e-30)
        gains = (np.log(variance) + squares / variance - squares * np.exp(-2 * log_sd)) / 2 - log_sd
        return gains.mean(axis=0) > np.maximum(2 * gains.std(axis=0) / len(gains) ** 0.5, 0.01)


@jax.jit
def _row_inputs(scaler: Scaler, rows: Array) -> jax.Array:
    """Each row on the scale of all the data sets, and on that of its own."""
    return jnp.concatenate([scaler(rows), _standardize(rows)], axis=-1)


def _outputs(network: Any, inputs: Array, rows: Array | None = None) -> jax.Array:
    features = inputs.T
    if rows is not None:
        each = apply_layers(network["rows"], rows.reshape(-1, rows.shape[2]).T)
        pooled = jax.nn.silu(each).reshape(-1, *rows.shape[:2]).mean(axis=2)
        features = jnp.concatenate([features, 4 * pooled])
    return apply_layers(network["head"], features)


def _loss(network: Any, residuals: Array, *inputs: Any) -> jax.Array:
    return Family(residuals.shape[1]).loss(_outputs(network, *inputs), residuals)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LearnedSummary:
    """The summary function of a model from `learn_summary`."""

    _reader: _Reader
    _predictor: _Predictor
    _widths: np.ndarray
    derives_from_model = True

    def __call__(self, data: PyTree) -> dict[str, jax.Array]:
        return self._named(*self._reader(data, self._reader.model.summarize(data)))

    def from_summaries(self, observed: Observed) -> jax.Array:
        """The learned summary vector that goes with a summary vector of the original model."""
        if self._reader.exchangeable:
            raise ValueError("These summaries pool over the raw data; use model.summarize(data).")
        vector = check_observed(observed, self._reader.model.summary_names)
        return jnp.concatenate([x.ravel() for x in self._named(vector, None).values()])

    def _named(self, features: Any, rows: Any) -> dict[str, jax.Array]:
        location, spread, outside = _summarize(self._predictor, features, rows, self._widths)
        parts = {"location": location, "spread": spread, "outside": outside}
        return {name: x for name, x in parts.items() if x is not None and x.size}


@jax.jit
def _summarize(
    predictor: _Predictor, features: Array, rows: Array, widths: Array
) -> tuple[Any, ...]:
    location, log_sd = take(predictor(*take((features, rows), None)), 0)
    outside = None
    if predictor.extent is not None:
        beyond = jnp.max(jnp.abs(predictor.scaler(features)) / predictor.extent)
        outside = 10 * jnp.maximum(beyond - 1, 0)
    # A squashed infinity would look like a valid simulation.
    return jnp.where(jnp.isfinite(features).all(), location, jnp.nan), log_sd[widths], outside
