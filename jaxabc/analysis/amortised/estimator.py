"""A posterior for any observation, from one training (Papamakarios and Murray 2016)."""

import dataclasses
import functools
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.analysis.amortised.rows import Examples, observations, warn_of_unusual
from jaxabc.analysis.fitting.codec import Codec, Part
from jaxabc.analysis.fitting.conditional import Conditional, Family, Trend
from jaxabc.analysis.fitting.networks import Reporter, Scaler, generator, training_progress
from jaxabc.analysis.fitting.novelty import Novelty
from jaxabc.analysis.fitting.screening import screened
from jaxabc.core import counts, upward
from jaxabc.core.arguments import check_count, check_seconds
from jaxabc.core.data.vectors import element_names
from jaxabc.core.model.model import Model
from jaxabc.core.priors.supports import Support
from jaxabc.core.pytrees import Struct, float_dtype, is_traced, over_leading, static, take
from jaxabc.core.results.display import Report, Reported
from jaxabc.core.results.posterior import Info, Posterior
from jaxabc.core.results.verdict import warn_of
from jaxabc.core.rng.keys import check_key, stage_key
from jaxabc.core.settings import usual_settings
from jaxabc.core.space.warps import Squash
from jaxabc.core.status import Status, warn
from jaxabc.core.tables.table import Table
from jaxabc.core.types import Array, Devices, Key, Observed, Params, PathLike
from jaxabc.core.words import listing
from jaxabc.distances import Distance
from jaxabc.io import archive
from jaxabc.io.results import read_info

_DEFAULT_SIMULATIONS = 200_000
_MOST_RECORDS, _MOST_CHECKED, _CHECKING_DRAWS, _CHUNK = 12, 2000, 1000, 128
_EPOCHS, _FEWEST_STEPS, _MOST_STEPS, _MOST_SMALL = 60, 1000, 24_000, 20_000
_WIDTHS, _LARGEST_BIAS = (0.85, 1.25), 0.2


class _Learned(Struct):
    """A density of some named quantities, given rows of numbers."""

    codec: Codec
    network: Conditional

    @classmethod
    def blank(cls, stored: dict[str, Any]) -> "_Learned":
        """The structure that `description` describes."""
        parts = tuple(
            Part(**x | {"support": Support(**x["support"]), "shape": tuple(x["shape"])})
            for x in stored["parts"]
        )
        codec = Codec(Squash(0, 0, 0), dict.fromkeys(stored["fixed"], 0), parts)  # type: ignore[arg-type]
        layers = [(0, 0)] * stored["layers"]
        return cls(
            codec, Conditional(_blank(Scaler), _blank(Trend), layers, Family(**stored["family"]))
        )

    def description(self) -> dict[str, Any]:
        return {
            "parts": [dataclasses.asdict(part) for part in self.codec.parts],
            "fixed": list(self.codec.fixed),
            "layers": len(self.network.layers),
            "family": dataclasses.asdict(self.network.family),
        }


def _blank(kind: Any) -> Any:
    return kind(*[0] * len(dataclasses.fields(kind)))


class Estimator(Struct, Reported):
    """What `amortize` gives: the posterior for any observation, with no further simulation.

    It is a pytree, and its methods work inside `jax.jit` and `jax.vmap`. It prints its calibration.

    Attributes:
        info: The names, and the parameters' supports.

    Examples:
        >>> def simulator(key, params):
        ...     return params["mu"] + jax.random.normal(key)
        >>> model = jaxabc.Model({"mu": dist.Normal()}, simulator)
        >>> estimator = jaxabc.amortize(jax.random.key(0), model, num_simulations=5000)
        >>> batch = estimator.posterior(jax.random.key(1), np.array([[-2.0], [2.0]]))
        >>> batch.mean("mu").round().tolist()
        [-1.0, 1.0]
    """

    _params: _Learned
    _records: _Learned | None
    _novelty: Novelty
    _ranks: Any
    _contraction: Any
    _counts: Any
    info: Info = static()

    def posterior(self, key: Key, observed: Observed, *, num_samples: int = 1000) -> Posterior:
        """Independent draws for one observation or many.

        Args:
            key: A PRNG key.
            observed: The summaries, as for `rejection`; or a matrix or data frame with a row for
                each observation.
            num_samples: The draws for each.

        Returns:
            A posterior; for many observations it has a leading axis, and `batch[i]` is that of row
            i. One that is unlike the training data is warned of, and has
            `diagnostics["extrapolated"]`.
        """
        matrix, batched = observations(observed, self.info.summary_names)
        count = check_count("num_samples", num_samples)
        with usual_settings():
            samples, unusual = _draw_in_chunks(self, check_key(key), matrix, count)
        # Views of one value, which take no memory.
        xp: Any = jnp if is_traced((samples, self)) else np
        rows = len(matrix)

        def filled(value: Any, *shape: int, dtype: Any = None) -> Any:
            return xp.broadcast_to(xp.asarray(value, dtype or float_dtype()), (rows, *shape))

        posterior = Posterior(
            samples=samples,
            log_weights=filled(0, count),
            summaries=filled(matrix[:, None], count, matrix.shape[1]),
            distances=filled(0, count),
            epsilon=filled(math.nan),
            observed=matrix,
            distance=Distance("learned"),
            ess=filled(count),
            log_evidence=filled(math.nan),
            log_evidence_se=filled(math.nan),
            simulation_count=filled(self._counts[0], 2, dtype=np.uint32),
            invalid_count=filled(self._counts[1], 2, dtype=np.uint32),
            status_code=filled(int(Status.SUCCESS), dtype=np.int32),
            history={},
            diagnostics={
                "acceptance_rate": filled(math.nan),
                "learned": filled(True, dtype=bool),
                "extrapolated": unusual,
            },
            info=self.info,
        )
        if batched:
            warn_of_unusual(unusual)
            return posterior
        posterior = take(posterior, 0)
        if not is_traced(posterior):
            warn_of(posterior)
        return posterior

    def log_prob(self, params: Params, observed: Observed) -> jax.Array:
        """The network's log posterior density; for whole numbers, their log probability.

        Args:
            params: A value for each parameter. They may have leading axes.
            observed: As for `posterior`. Several observations go with the last leading axis.

        Returns:
            An array with the leading axes; −inf outside the support.
        """
        matrix, batched = observations(observed, self.info.summary_names)
        values, lead = self._params.codec.check(params)
        shape = np.broadcast_shapes(lead, matrix.shape[: int(batched)])
        values = {
            name: jnp.broadcast_to(x, shape + x.shape[len(lead) :]) for name, x in values.items()
        }
        with usual_settings():
            return _log_prob(self._params, values, matrix if batched else matrix[0], shape)

    @property
    def calibration(self) -> Any:
        """A `checks.Calibration`, on simulations that the training never saw."""
        shapes = {part.name: part.shape for part in self._parts}
        names = tuple(e for name, shape in shapes.items() for e in element_names(name, shape))
        return upward.calibration_of(
            names, np.asarray(self._ranks, float), np.asarray(self._contraction)
        )

    @property
    def _parts(self) -> list[Part]:
        order = self.info.parameter_names
        return sorted(self._params.codec.parts, key=lambda part: order.index(part.name))

    def save(self, path: PathLike) -> None:
        """Write it to one file of arrays and JSON, which `jaxabc.load` reads.

        Args:
            path: The file.
        """
        metadata = {
            "info": dataclasses.asdict(self.info),
            "params": self._params.description(),
            "records": self._records and self._records.description(),
        }
        archive.write(path, "estimator", metadata, archive.named_leaves(self))

    def _report(self) -> Report:
        if is_traced(self):
            return Report("Estimator, traced")
        check = self.calibration._report()
        title = f"Estimator from {counts.to_number(self._counts[0]):,} simulations. {check.title}"
        return dataclasses.replace(check, title=title, notes=self.info.notes)


def restore_estimator(metadata: dict[str, Any], arrays: dict[str, np.ndarray]) -> Estimator:
    """The inverse of `Estimator.save`."""
    params, records = (x and _Learned.blank(x) for x in (metadata["params"], metadata["records"]))
    novelty = _blank(Novelty).replace(scaler=_blank(Scaler))
    return archive.filled(
        Estimator(params, records, novelty, 0, 0, 0, read_info(metadata["info"])), arrays
    )


def _draw_in_chunks(estimator: Estimator, key: Key, matrix: Array, count: int) -> Any:
    """Many observations go through one program, which the check of calibration has compiled."""
    estimator = estimator.replace(_ranks=None, _contraction=None)
    if len(matrix) <= _CHUNK:
        return _draw(estimator, key, matrix, count)
    numbers = np.arange(-(-len(matrix) // _CHUNK))
    chunks = matrix[np.arange(len(numbers) * _CHUNK).reshape(-1, _CHUNK) % len(matrix)]
    if is_traced((estimator, key, matrix)):
        found = jax.lax.map(lambda x: _draw(estimator, key, x[0], count, x[1]), (chunks, numbers))
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[: len(matrix)], found)
    parts = [_draw(estimator, key, rows, count, i) for i, rows in enumerate(chunks)]
    return jax.tree.map(lambda *xs: np.concatenate(xs)[: len(matrix)], *parts)


@functools.partial(jax.jit, static_argnums=3)
def _draw(
    estimator: Estimator, key: Key, matrix: Array, count: int, chunk: Any = 0
) -> tuple[Params, jax.Array]:
    first, second = jax.random.split(jax.random.fold_in(key, chunk))
    rows = estimator._params.network.sample(first, matrix, count)
    samples = estimator._params.codec.decode(rows)
    if records := estimator._records:

        def given(each: tuple[Key, Array, Array]) -> jax.Array:
            both = jnp.hstack([jnp.tile(each[1], (count, 1)), each[2]])
            return records.network.sample(each[0], both, 1)[:, 0]

        keys = jax.random.split(second, len(matrix))
        samples |= records.codec.decode(jax.lax.map(given, (keys, matrix, rows)))
    return samples, estimator._novelty(matrix)


@functools.partial(jax.jit, static_argnums=3)
def _log_prob(
    learned: _Learned, values: Params, observed: Array, shape: tuple[int, ...]
) -> jax.Array:
    def one(values: Params, row: Array) -> jax.Array:
        return learned.codec.log_prob(
            functools.partial(learned.network.log_prob, row[None]), values
        )

    rows = jnp.broadcast_to(observed, shape + observed.shape[-1:])
    return over_leading(one, len(shape))(values, rows)


@usual_settings()
def amortize(
    key: Key,
    model: Model | Table,
    *,
    num_simulations: float | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = True,
) -> Estimator:
    """Train a network once, to give the posterior of any number of data sets at once.

    It learns a mixture density of the parameters given the summaries, from draws of the prior. So
    its effort is spread over all that the prior can produce: for one data set, `infer` is sharper.

    Args:
        key: A PRNG key.
        model: A model; or a table of draws from its prior, in memory or on disk.
        num_simulations: By default 200,000 of a model. Of a table, all rows, or a random 256 MB.
        max_seconds: A limit on the training, which otherwise ends when it stops gaining.
        batch_size, devices, progress: As for `rejection`.

    Returns:
        The estimator. If it is far from calibrated on held-out simulations, a warning says so.

    References:
        Papamakarios and Murray (2016).

    Examples:
        >>> def simulator(key, params):
        ...     return params["mu"] + jax.random.normal(key)
        >>> model = jaxabc.Model({"mu": dist.Normal()}, simulator)
        >>> estimator = jaxabc.amortize(jax.random.key(0), model, num_simulations=5000)
        >>> round(float(estimator.log_prob({"mu": 0.5}, [1.0])), 1)  # Exactly, −0.57.
        -0.6
    """
    seconds, rng = check_seconds(max_seconds), generator(stage_key(check_key(key), 0))
    running = {"batch_size": batch_size, "devices": devices, "progress": progress}
    found = Examples.of(key, model, num_simulations, _DEFAULT_SIMULATIONS, **running)
    total, now = len(found.summaries), time.monotonic()
    checked = min(total // 10, _MOST_CHECKED)
    supports = dict(zip(found.info.parameter_names, found.info.supports, strict=True))
    codec, rows = Codec.fit(rng, found.params, supports)
    for name in codec.atoms(found.params):
        warn(f"Many draws of {name!r} share one value. The estimator's will be near it, not at it.")
    sizes = np.cumsum([x[0].size for x in found.records.values()])
    records = {
        name: x
        for (name, x), size in zip(found.records.items(), sizes, strict=True)
        if size <= _MOST_RECORDS and np.isfinite(x).all()
    }
    varies = any(np.any(x != x[0]) for x in records.values())
    deadline = now + seconds * (0.7 if varies else 1)
    with training_progress(progress, 1 + varies) as reports:
        given, targets = found.summaries[checked:], rows[checked:]
        network, used = _train(rng, given, targets, deadline, _MOST_STEPS, reports[0])
        params, others = _Learned(codec, network), None
        if varies:
            codec, targets = Codec.fit(rng, records, {})
            given = np.hstack([found.summaries, rows])
            second, _ = _train(rng, given, targets, now + seconds, _MOST_STEPS // 4, reports[1])
            others = _Learned(codec, second)
    notes = [
        f"draws: from a network of {network.family.components} Gaussians, trained on the prior"
    ]
    if used is not None:
        names = np.array(found.info.summary_names)[~used].tolist()
        notes.append(f"left out, as they say nothing of the parameters: {listing(names)}")
    if dropped := [name for name in found.records if not varies or name not in records]:
        notes.append(f"records that were not learned: {listing(dropped)}")
    info = found.info.replace(
        sampler="amortize", record_names=tuple(records) * varies, notes=tuple(notes)
    )
    made = np.stack([counts.from_int(x) for x in (found.drawn, found.drawn - total)])
    estimator = Estimator(params, others, Novelty.fit(found.summaries), 0, 0, made, info)
    return _checked(
        stage_key(key, 3), estimator, take((found.params, found.summaries), slice(checked))
    )


def _train(
    rng: np.random.Generator,
    given: np.ndarray,
    targets: np.ndarray,
    deadline: float,
    most: int,
    report: Reporter,
) -> tuple[Conditional, np.ndarray | None]:
    is_small, data = len(given) <= _MOST_SMALL, (given, targets, np.ones(len(given), float_dtype()))
    size, hidden = (128, (64,) * 3) if is_small else (512, (128,) * 3)

    def fit(
        used: np.ndarray | None, steps: float = _FEWEST_STEPS, **more: Any
    ) -> tuple[Conditional, float]:
        network = Conditional.start(
            rng, Family.of(targets.shape[1]), *data, hidden=hidden, used=used
        )
        return network.learn(
            rng, *data, max_steps=steps, batch_size=size, deadline=deadline, **more
        )[:2]

    used = screened(targets, given, lambda used: fit(used)[1])
    steps = np.clip(_EPOCHS * len(given) / size, _FEWEST_STEPS, most)
    return fit(used, steps, report=report)[0], used


def _checked(key: Key, estimator: Estimator, held_out: tuple[Params, np.ndarray]) -> Estimator:
    """The estimator with the ranks of the truth among its draws."""
    truths, parts = held_out[0], estimator._parts
    samples = _draw_in_chunks(estimator, key, held_out[1], _CHECKING_DRAWS)[0]
    count = len(held_out[1])
    draws = np.concatenate(
        [np.reshape(samples[x.name], (count, _CHECKING_DRAWS, -1)) for x in parts], 2
    )
    truth = np.concatenate([truths[x.name].reshape(count, 1, -1) for x in parts], 2).astype(
        draws.dtype
    )
    below, tied = (np.sum(x, axis=1) for x in (draws < truth, draws == truth))
    ranks = (below + generator(key).random(below.shape) * (1 + tied)) / (1 + _CHECKING_DRAWS)
    left = draws.var(axis=1, dtype=float).mean(axis=0) / (
        truth[:, 0].var(axis=0, dtype=float) + 1e-300
    )
    estimator = estimator.replace(
        _ranks=ranks.astype(np.float32), _contraction=(1 - left).astype(np.float32)
    )
    check = estimator.calibration
    is_off = (
        (check.width < _WIDTHS[0]) | (check.width > _WIDTHS[1]) | (abs(check.bias) > _LARGEST_BIAS)
    )
    if (failed := is_off & (check.p_values < check.significance / len(check.names))).any():
        warn(
            f"The estimator is not calibrated for {listing(np.array(check.names)[failed].tolist())}"
            "; print it to see how. Train it on more simulations, or use jaxabc.infer."
        )
    return estimator
