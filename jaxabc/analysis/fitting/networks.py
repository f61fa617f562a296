"""Small dense networks, and their training with early stopping.

Arrays inside a network have a row a feature and a column an example, so that every elementwise
operation runs along the long axis.
"""

import contextlib
import functools
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.pytrees import Struct, float_dtype, take
from jaxabc.core.rng.keys import key_words
from jaxabc.core.settings import full_precision, usual_settings
from jaxabc.engine.programs import threads
from jaxabc.engine.progress import Progress

Layers = list[tuple[Any, Any]]
Reporter = Callable[[float], None]

_STEPS_PER_CALL = 16
MOST_HELD_OUT = 8192
_LEARNING_RATE = 6e-3
_PATIENCE, _SMALLEST_GAIN = 3, 1e-3
_MOST_WHITENED = 128


def generator(key: Any) -> np.random.Generator:
    """The host's generator for a key: for initial weights, minibatches and proposals."""
    return np.random.default_rng(np.asarray(key_words(key)).tolist())


def make_layers(rng: np.random.Generator, sizes: Sequence[int], last_scale: float = 1.0) -> Layers:
    """Random dense layers from `sizes[0]` inputs to `sizes[-1]` outputs."""
    layers = [
        (rng.normal(size=(after, before)) * math.sqrt(2 / before), np.zeros(after))
        for before, after in itertools.pairwise(sizes)
    ]
    layers[-1] = (layers[-1][0] * last_scale, layers[-1][1])
    return as_floats(layers)


def as_floats(tree: Any) -> Any:
    """The NumPy arrays of a pytree in JAX's current precision."""
    return jax.tree.map(lambda x: np.asarray(x, float_dtype()), tree)


@full_precision()
def apply_layers(layers: Layers, features: Any) -> jax.Array:
    """The outputs for each column of `features`; hidden units are SiLU."""
    for matrix, bias in layers[:-1]:
        features = jax.nn.silu(matrix @ features + bias[:, None])
    return layers[-1][0] @ features + layers[-1][1][:, None]


class Scaler(Struct):
    """Brings inputs of any scale and tail to about mean 0 and covariance I.

    A positive column is logged if that makes it much less skewed. Each is centred and scaled
    robustly, and its tails are drawn in by asinh. Unless there are very many, the columns are then
    decorrelated, as far as that does not blow up the difference between two copies of one.
    """

    floor: Any
    centre: Any
    scale: Any
    mean: Any
    whitening: Any
    reach: Any

    @classmethod
    def fit(cls, rows: np.ndarray, used: np.ndarray | None = None, reach: float = 3.0) -> "Scaler":
        """Fit it to an array with a row an example. Columns that are not `used` become 0, and the
        tails begin at `reach` sds."""
        eps = np.finfo(rows.dtype).eps
        rows = np.asarray(rows[:: -(-len(rows) // 20_000)], float)
        least = rows.min(axis=0)
        logged = np.log(np.where(least > 0, rows, 1))
        use_log = (least > 1e-30) & (_skew(rows) > _skew(logged) + 0.5)
        rounding = 2 * eps * np.where(use_log, 1, np.abs(np.median(rows, axis=0)))
        rows = np.where(use_log, logged, rows)
        centre = np.median(rows, axis=0)
        gaps = np.abs(rows - centre)
        gaps[gaps <= rounding] = 0
        scale = np.quantile(gaps, 0.85, axis=0) / 1.44
        scale = np.where(scale > 0, scale, np.sqrt(np.mean(gaps**2, axis=0)))
        scale = np.where((scale > 0) & (used is None or used), scale, np.inf)
        soft = reach * np.arcsinh((rows - centre) / scale / reach)
        whitening = 1 / np.maximum(soft.std(axis=0), 0.1)
        if rows.shape[1] <= _MOST_WHITENED and np.sum(scale < np.inf) <= len(rows) / 10:
            values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(soft * whitening, rowvar=False)))
            whitening = (vectors / np.sqrt(np.maximum(values, 0.01))) @ vectors.T * whitening
        floor = np.where(use_log, least / 100, 0)
        return as_floats(cls(floor, centre, scale, soft.mean(axis=0), whitening, reach))

    @full_precision()
    def __call__(self, rows: Any) -> Any:
        """The scaled rows; NumPy in, NumPy out."""
        xp: Any = np if isinstance(rows, np.ndarray) else jnp
        logged = xp.log(xp.maximum(rows, xp.where(self.floor > 0, self.floor, 1)))
        standard = (xp.where(self.floor > 0, logged, rows) - self.centre) / self.scale
        size = xp.minimum(xp.abs(standard) / self.reach, 1e15)
        soft = self.reach * xp.sign(standard) * xp.log(size + xp.sqrt(size * size + 1)) - self.mean
        return soft * self.whitening if self.whitening.ndim == 1 else soft @ self.whitening.T


def _skew(rows: np.ndarray) -> np.ndarray:
    low, middle, high = np.quantile(rows, [0.02, 0.5, 0.98], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.abs(np.log((high - middle) / (middle - low)).clip(-9, 9))


def train(
    rng: np.random.Generator,
    loss: Callable[..., jax.Array],
    state: Any,
    data: Sequence[np.ndarray],
    weights: np.ndarray,
    *,
    max_steps: float,
    held: int | None = None,
    batch_size: int = 256,
    deadline: float = math.inf,
    pace: float = 1.0,
    stop: threading.Event | None = None,
    report: Reporter | None = None,
) -> tuple[Any, float]:
    """Minimise the weighted mean of `loss(state, *rows)`; give the best state and its score.

    The first rows are `held` out, by default a tenth, so the order must not tell. The learning
    rate, which `pace` multiplies, falls to zero at `max_steps` or at the `time.monotonic()`
    deadline. It is also cut whenever the held-out loss stalls, and the third stall ends the
    training. So does `stop`, for a thread that Ctrl-C does not reach. `report` is told the
    fraction done.
    """
    held = held or num_held_out(len(weights))
    scored = min(held, MOST_HELD_OUT)
    data = as_floats([weights / weights.mean(), *data])
    chunk = _STEPS_PER_CALL * batch_size
    calls = int(np.clip((len(weights) - held) // chunk, 1, 8))
    held_out = [_padded([x[i : min(i + chunk, scored)] for x in data], batch_size)
                for i in range(0, scored, chunk)]  # fmt: skip
    held_weight = max(float(data[0][:scored].sum()), 1e-30)

    def score(state: Any) -> float:
        return sum(float(_total_loss(loss, state, rows)) for rows in held_out) / held_weight

    best, best_score, memory = state, score(state), _start(state)
    steps, gained_at, stalled, cuts, progress, began = 0, 0, 0, 0, 0.0, None
    while progress < 1 and cuts < 3 and not (stop and stop.is_set()):
        for _ in range(calls):
            index = rng.integers(held, len(weights), (_STEPS_PER_CALL, batch_size))
            rate = pace * _LEARNING_RATE * min(1.0, 1.5 * (1 - progress)) * 0.3**cuts
            rows = [x.take(index, axis=0) for x in data]
            state, memory = _descend(loss, *jax.block_until_ready((state, memory)), rows, rate)
            steps, now = steps + _STEPS_PER_CALL, time.monotonic()
            began = began or now  # The first call compiles.
            elapsed = 1 if now >= deadline else (now - began) / (deadline - began)
            if (progress := max(steps / max_steps, elapsed)) >= 1:
                break
            if report:
                report(progress)
        current = score(state)
        stalled = 0 if current < best_score - _SMALLEST_GAIN else stalled + 1
        if current < best_score:
            best, best_score = state, current
        if not stalled:
            gained_at = steps
        # The longer it has been gaining, the longer a stall must last.
        elif stalled >= _PATIENCE and stalled * calls * _STEPS_PER_CALL > gained_at / 3:
            state, stalled, cuts = best, 0, cuts + 1
    if report:
        report(1.0)
    return jax.device_get(best), best_score


@contextlib.contextmanager
def training_progress(enabled: bool, count: int = 1) -> Iterator[list[Reporter]]:
    """A `report` for each of `count` trainings, in any threads, that share one progress bar."""
    bar = Progress("training", enabled)
    done, lock = np.zeros(count), threading.Lock()

    def report(number: int, fraction: float) -> None:
        with lock:
            done[number] = fraction
            bar.show(lambda: (float(done.mean()), ""))

    with bar:
        yield [functools.partial(report, number) for number in range(count)]


def in_threads(job: Callable[..., Any], rng: np.random.Generator, count: int) -> list[Any]:
    """`job(number, rng, stop)` for `count` numbers, two at a time, each with its own generator."""
    wide, stop = float_dtype() == np.float64, threading.Event()

    def run(number: int, rng: np.random.Generator) -> Any:
        with jax.enable_x64(wide), usual_settings():  # Settings belong to each thread.
            return job(number, rng, stop)

    try:
        return list(threads("train", 2).map(run, range(count), rng.spawn(count)))
    finally:
        stop.set()


def num_held_out(count: int) -> int:
    """How many of the first rows `train` does not learn from."""
    return min(max(count // 10, min(count // 5, 200), 1), MOST_HELD_OUT)


def _padded(rows: list[np.ndarray], batch_size: int) -> tuple[np.ndarray, list[np.ndarray]]:
    index = np.arange(_STEPS_PER_CALL * batch_size).reshape(-1, batch_size)
    weights, *rest = (x[index % len(x)] for x in rows)
    return weights * (index < len(rows[0])), rest


@functools.partial(jax.jit, static_argnums=0)
def _total_loss(loss: Any, state: Any, rows: Any) -> jax.Array:
    return jax.lax.map(lambda batch: jnp.sum(batch[0] * loss(state, *batch[1])), rows).sum()


def _optimizer() -> Any:
    import optax

    return optax.chain(optax.clip_by_global_norm(5.0), optax.scale_by_adam(b2=0.99))


_start = jax.jit(lambda state: _optimizer().init(state))


@functools.partial(jax.jit, static_argnums=0)
def _descend(loss: Any, state: Any, memory: Any, rows: Any, rate: Any) -> tuple[Any, Any]:
    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        state, memory = carry
        gradient = jax.grad(lambda s: jnp.mean(batch[0] * loss(s, *batch[1:])))(state)
        gradient = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), gradient)
        update, memory = _optimizer().update(gradient, memory)
        return (jax.tree.map(lambda x, change: x - rate * change, state, update), memory), None

    return jax.lax.scan(step, (state, memory), rows)[0]


def in_chunks(function: Callable[[Any], Any], rows: Any, size: int = 4096) -> Any:
    """`function(rows)` as NumPy arrays, in calls of one shape so that it compiles once."""
    count = len(jax.tree.leaves(rows)[0])
    starts = range(0, count, size)
    chunks = (
        np.arange(i, i + size) % count if i + size > count else slice(i, i + size) for i in starts
    )
    parts = [function(take(rows, chunk)) for chunk in chunks]
    return jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *parts)
