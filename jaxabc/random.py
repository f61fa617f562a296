"""Random draws that stay fast and exact under ``vmap``, with any kind of JAX key.

On a CPU, JAX lowers its generator to a loop, which nothing can be fused with. The functions here
use the same cipher, Threefry-2x32, written out as plain arithmetic, so that a draw and whatever is
computed from it become one vectorised loop. They run 13 rounds, from which on its authors know
of no statistical flaw (Salmon, Moraes, Dror and Shaw 2011, "Parallel random numbers: as easy as
1, 2, 3"); JAX runs 20.

A key holds 2**32 independent *streams* of 2**32 words each. Give each use of a key its own
``stream=``, which may be a loop counter, and there is no need to split it::

    times = random.exponential(key, (62,), stream=0)
    count = random.poisson(key, times.sum(), stream=1)

Two calls with the same key and stream are dependent, as two JAX calls with one key are.
Floating-point draws have JAX's default precision; counts have its default integer type.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxabc.core.pytrees import varying
from jaxabc.core.rng.special import deviance, log_poisson
from jaxabc.core.rng.threefry import key_pair, threefry
from jaxabc.core.types import Key

__all__ = [
    "binomial",
    "bits",
    "exponential",
    "gamma",
    "geometric",
    "normal",
    "normal_pair",
    "poisson",
    "to_index",
    "to_uniform",
    "uniform",
    "words",
]

Shape = int | Sequence[int]

# Counts with a smaller mean are drawn by inversion, the others by transformed rejection.
_SMALL_MEAN = 10.0


def words(key: ArrayLike, index: ArrayLike, *, stream: ArrayLike = 0) -> Array:
    """Any words of a key's streams, by Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011).

    Args:
        key: A PRNG key, or an array of them.
        index, stream: Which word of which stream, as integers or integer arrays.

    Returns:
        32 random bits, as `uint32`, for the three arguments broadcast together.

    Examples:
        >>> streams = jnp.arange(2)[:, None]
        >>> jaxabc.random.words(jax.random.key(0), jnp.arange(3), stream=streams).shape
        (2, 3)
    """
    return _word_pair(key, index, stream)[0]


def bits(key: Key, shape: Shape = (), *, stream: ArrayLike = 0) -> Array:
    """The first words of a stream.

    Args:
        key: A PRNG key.
        shape: The shape of the result.
        stream: Which of the key's independent streams to draw from.

    Returns:
        Random `uint32`.

    Examples:
        >>> words = jaxabc.random.bits(jax.random.key(0), (2, 3))
        >>> words.shape, words.dtype.name
        ((2, 3), 'uint32')
    """
    return words(key, _indices(shape), stream=stream)


def to_uniform(word: Array, dtype: DTypeLike | None = None) -> Array:
    """Turn random words into uniform numbers.

    Args:
        word: Random `uint32`, as from `words` or `bits`.
        dtype: A floating-point type; by default JAX's.

    Returns:
        (word + 1/2) / 2³², which is never 0 or 1.

    Examples:
        >>> round(float(jaxabc.random.to_uniform(jnp.uint32(2**30))), 3)
        0.25
    """
    dtype = _float_type(dtype)
    return jnp.minimum((word.astype(dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)


def to_index(word: Array, size: ArrayLike) -> Array:
    """Turn random words into indices, each within 2⁻³² of its probability.

    Args:
        word: Random `uint32`, as from `words` or `bits`.
        size: The number of choices.

    Returns:
        `int32` in `range(size)`.

    Examples:
        >>> jaxabc.random.to_index(np.array([0, 2**31, 2**32 - 1], np.uint32), 10).tolist()
        [0, 5, 9]
    """
    # The high word of word × size, in halves: `lax.mulhi` does not compile for several devices.
    small, size = isinstance(size, int) and size < 2**16, _unsigned(size)
    high, low = word >> 16, word & 0xFFFF
    middle = high * (size & 0xFFFF) + (low * (size & 0xFFFF) >> 16)
    if small:
        return (middle >> 16).astype(jnp.int32)
    carry = (low * (size >> 16) + (middle & 0xFFFF)) >> 16
    return (high * (size >> 16) + (middle >> 16) + carry).astype(jnp.int32)


def uniform(
    key: Key, shape: Shape = (), dtype: DTypeLike | None = None, *, stream: ArrayLike = 0
) -> Array:
    """Uniform draws on the open interval (0, 1), so that logarithms of them are finite.

    Args:
        key: A PRNG key.
        shape: The shape of the result.
        dtype: A floating-point type; by default JAX's.
        stream: Which of the key's independent streams to draw from.

    Returns:
        The draws. The smallest is 2⁻³³ in float32 and 2⁻⁶⁵ in float64.

    Examples:
        >>> draws = jaxabc.random.uniform(jax.random.key(0), (1000,))
        >>> bool(0 < draws.min() < draws.max() < 1)
        True
    """
    dtype = _float_type(dtype)
    high, low = _word_pair(key, _indices(shape), stream)
    if dtype == jnp.float32:
        return to_uniform(high, dtype)
    fraction = (high.astype(dtype) + to_uniform(low, dtype)) * 2.0**-32
    return jnp.minimum(fraction, 1 - jnp.finfo(dtype).epsneg)


def exponential(
    key: Key, shape: Shape = (), dtype: DTypeLike | None = None, *, stream: ArrayLike = 0
) -> Array:
    """Exponential draws of mean 1, as −log U.

    Args:
        key: A PRNG key.
        shape: The shape of the result.
        dtype: A floating-point type; by default JAX's.
        stream: Which of the key's independent streams to draw from.

    Returns:
        Numbers that are always positive and finite.

    Examples:
        >>> round(float(jaxabc.random.exponential(jax.random.key(0), (1000,)).mean()))
        1
    """
    return -jnp.log(uniform(key, shape, dtype, stream=stream))


def normal(
    key: Key, shape: Shape = (), dtype: DTypeLike | None = None, *, stream: ArrayLike = 0
) -> Array:
    """Standard normal draws: √(−2 log U) sin(π (V − 1/2)) (Box and Muller 1958).

    They extend to 6.7 standard deviations in float32. In float64 they are drawn by inversion.

    Args:
        key: A PRNG key.
        shape: The shape of the result.
        dtype: A floating-point type; by default JAX's.
        stream: Which of the key's independent streams to draw from.

    Returns:
        The draws.

    Examples:
        >>> round(float(jaxabc.random.normal(jax.random.key(0), (1000,)).std()))
        1
    """
    dtype = _float_type(dtype)
    if dtype != jnp.float32:
        return jax.scipy.special.ndtri(uniform(key, shape, dtype, stream=stream))
    radius, angle = _polar(key, shape, stream)
    return radius * _sine(angle)


def normal_pair(
    key: Key, shape: Shape = (), dtype: DTypeLike | None = None, *, stream: ArrayLike = 0
) -> tuple[Array, Array]:
    """Two independent arrays of standard normal draws, for little more than the cost of one.

    Args:
        key: A PRNG key.
        shape: The shape of each array.
        dtype: A floating-point type; by default JAX's.
        stream: Which of the key's independent streams to draw from.

    Returns:
        The two arrays.

    Examples:
        >>> x, y = jaxabc.random.normal_pair(jax.random.key(0), (1000,))
        >>> x.shape, bool(abs(np.corrcoef(x, y)[0, 1]) < 0.2)
        ((1000,), True)
    """
    dtype = _float_type(dtype)
    if dtype != jnp.float32:
        both = normal(key, (2, *_indices(shape).shape), dtype, stream=stream)
        return both[0], both[1]
    radius, angle = _polar(key, shape, stream)
    # The half-angle form: XLA stores a quotient, where it would recompute a product for each use.
    tangent = _sine(angle) / jnp.maximum(_sine(math.pi / 2 - jnp.abs(angle)), 1e-12)
    scale = radius / (1 + tangent * tangent)
    return scale * (1 - tangent * tangent), 2 * scale * tangent


def geometric(
    key: Key, p: ArrayLike, shape: Shape | None = None, *, stream: ArrayLike = 0
) -> Array:
    """The number of trials up to and including the first success: 1, 2, ..., as in JAX.

    Args:
        key: A PRNG key.
        p: The probability of success in each trial.
        shape: The shape of the result; by default that of `p`.
        stream: Which of the key's independent streams to draw from.

    Returns:
        Integers; -1 where `p` is outside (0, 1] or the draw does not fit the integer type.

    Examples:
        >>> round(float(jaxabc.random.geometric(jax.random.key(0), 0.5, (1000,)).mean()))
        2
    """
    (p,) = _broadcast(shape, _as_float(p))
    failures = jnp.floor(exponential(key, p.shape, p.dtype, stream=stream) / -jnp.log1p(-p))
    return jnp.where((p > 0) & (failures < _largest_count()), failures.astype(int) + 1, -1)


def poisson(
    key: Key, mean: ArrayLike, shape: Shape | None = None, *, stream: ArrayLike = 0
) -> Array:
    """Poisson counts, right in float32 at any mean whose draws fit the integer type.

    Means below 10 are drawn by inversion, with no loop. Larger ones use transformed rejection
    (Hormann 1993, "The transformed rejection method for generating Poisson random variables"),
    worked as an offset from the mean so that nothing cancels.

    Args:
        key: A PRNG key.
        mean: The expected count.
        shape: The shape of the result; by default that of `mean`.
        stream: Which of the key's independent streams to draw from.

    Returns:
        Integers; -1 where the mean is negative, NaN or too large for the integer type.

    Examples:
        >>> round(float(jaxabc.random.poisson(jax.random.key(0), 4.0, (1000,)).mean()))
        4
    """
    (mean,) = _broadcast(shape, _as_float(mean))
    valid = (mean >= 0) & (mean < _largest_count())
    large = valid & (mean >= _SMALL_MEAN)
    tail = uniform(key, mean.shape, mean.dtype, stream=stream)
    count = _invert(tail, jnp.exp(-mean), lambda k: mean * (1 / k))

    def attempt(key: Key) -> tuple[Array, Array]:
        width = 0.931 + 2.53 * jnp.sqrt(mean)
        whole = jnp.floor(mean)
        offset, height = _hat(key, -0.059 + 0.02483 * width, width, mean - whole + 0.43)
        log_mass = log_poisson(whole + offset, mean, offset - (mean - whole))
        below = jnp.log(height * (1.1239 + 1.1328 / (width - 3.4))) <= log_mass
        return whole.astype(int) + offset.astype(int), below & (offset >= -whole)

    return jnp.where(valid, _until_accepted(key, stream, attempt, count, large), -1)


def binomial(
    key: Key, n: ArrayLike, p: ArrayLike, shape: Shape | None = None, *, stream: ArrayLike = 0
) -> Array:
    """The number of successes in independent trials.

    Inversion where the rarer outcome is expected fewer than 10 times, else transformed rejection
    (Hormann 1993, "The generation of binomial random variates").

    Args:
        key: A PRNG key.
        n, p: The number of trials, and the probability of success in each.
        shape: The shape of the result; by default that of `n` and `p` together.
        stream: Which of the key's independent streams to draw from.

    Returns:
        Integers; -1 where `n` or `p` is out of range.

    Examples:
        >>> round(float(jaxabc.random.binomial(jax.random.key(0), 10, 0.3, (1000,)).mean()))
        3
    """
    n, p = _broadcast(shape, jnp.asarray(n), _as_float(p))
    valid = (n >= 0) & (p >= 0) & (p <= 1)
    n = n.astype(int)
    trials, rare = n.astype(p.dtype), jnp.minimum(p, 1 - p)
    mean, odds = trials * rare, rare / (1 - rare)
    tail = uniform(key, p.shape, p.dtype, stream=stream)
    none = jnp.exp(trials * jnp.log1p(-rare))
    count = _invert(tail, none, lambda k: (trials - (k - 1)) * odds * (1 / k))
    whole = jnp.floor(mean)

    def log_mass(offset: Array) -> Array:
        excess = offset - (mean - whole)
        successes = log_poisson(whole + offset, mean, excess)
        return successes + log_poisson(trials - whole - offset, trials - mean, -excess)

    def attempt(key: Key) -> tuple[Array, Array]:
        spread = jnp.sqrt(mean * (1 - rare))
        width = 1.15 + 2.53 * spread
        offset, height = _hat(
            key, -0.0873 + 0.0248 * width + 0.01 * rare, width, mean - whole + 0.5
        )
        peak = log_mass(jnp.floor(mean - whole + rare))
        below = jnp.log(height * (2.83 + 5.1 / width) * spread) <= log_mass(offset) - peak
        inside = (offset >= -whole) & (offset <= trials - whole)
        return whole.astype(int) + offset.astype(int), below & inside

    count = _until_accepted(key, stream, attempt, count, valid & (mean >= _SMALL_MEAN))
    return jnp.where(valid, jnp.where(p > 0.5, n - count, count), -1)


def gamma(key: Key, a: ArrayLike, shape: Shape | None = None, *, stream: ArrayLike = 0) -> Array:
    """Gamma draws of scale 1.

    The method is from Marsaglia and Tsang (2000), "A simple method for generating gamma variables".

    Args:
        key: A PRNG key.
        a: The distribution's shape parameter.
        shape: The shape of the result; by default that of `a`.
        stream: Which of the key's independent streams to draw from.

    Returns:
        The draws; NaN unless `a` is positive and finite.

    Examples:
        >>> round(float(jaxabc.random.gamma(jax.random.key(0), 3.0, (1000,)).mean()))
        3
    """
    (a,) = _broadcast(shape, _as_float(a))
    centre = jnp.where(a < 1, a + 1, a) - 1 / 3

    def attempt(key: Key) -> tuple[Array, Array]:
        z = normal(key, a.shape, a.dtype, stream=0)
        step = z * lax.rsqrt(9 * centre)
        draw, excess = centre * (1 + step) ** 3, centre * step * (3 + step * (3 + step))
        slack = exponential(key, a.shape, a.dtype, stream=1)
        return draw, (step > -1) & (deviance(centre, draw, -excess) - z * z / 2 < slack)

    valid = (a > 0) & jnp.isfinite(a)
    draw = _until_accepted(key, stream, attempt, jnp.full_like(a, jnp.nan), valid)
    shrink = jnp.exp(-exponential(key, a.shape, a.dtype, stream=stream) / a)
    return jnp.where(a < 1, draw * shrink, draw)


def _word_pair(key: ArrayLike, index: ArrayLike, stream: ArrayLike) -> tuple[Array, Array]:
    return threefry(key_pair(key), (_unsigned(index), _unsigned(stream)))


def _unsigned(value: ArrayLike) -> Array:
    return jnp.asarray(np.uint32(value) if isinstance(value, int) else value).astype(jnp.uint32)


def _indices(shape: Shape) -> Array:
    shape = tuple(np.atleast_1d(np.asarray(shape, int)).tolist())
    if math.prod(shape) >= 2**32:
        raise ValueError(f"A stream is too short for shape {shape}; draw from several streams.")
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _float_type(dtype: DTypeLike | None) -> np.dtype:
    resolved = jnp.result_type(float if dtype is None else dtype)
    if resolved not in (jnp.float32, jnp.float64):
        raise ValueError(f"dtype must be float32 or float64, not {resolved}.")
    return resolved


def _as_float(value: ArrayLike) -> Array:
    return jnp.asarray(value, float)


def _largest_count() -> float:
    """A bound on a mean that leaves 40 standard deviations below the largest integer."""
    return 0.999 * jnp.iinfo(jnp.result_type(int)).max


def _broadcast(shape: Shape | None, *arrays: Array) -> list[Array]:
    target = jnp.broadcast_shapes(*(array.shape for array in arrays)) if shape is None else shape
    return [jnp.broadcast_to(array, target) for array in arrays]


def _polar(key: Key, shape: Shape, stream: ArrayLike) -> tuple[Array, Array]:
    """The radius of a standard normal point in the plane, and an angle in (-pi/2, pi/2)."""
    first, second = _word_pair(key, _indices(shape), stream)
    turn = lax.bitcast_convert_type(second, jnp.int32).astype(jnp.float32) + 0.5
    return jnp.sqrt(-2 * jnp.log(to_uniform(first, jnp.float32))), turn * (math.pi / 2**32)


def _sine(angle: Array) -> Array:
    """The sine to float32 precision on [-pi/2, pi/2]; the general one is not vectorised."""
    series = jnp.ones_like(angle)
    for power in range(13, 1, -2):
        series = 1 - series * angle * angle * (1 / (power * (power - 1)))
    return angle * series


def _invert(tail: Array, first_mass: Array, ratio: Callable[[int], Array]) -> Array:
    """The largest k with P(X >= k) > tail, given P(X = 0) and ratio(k) = P(X = k) / P(X = k - 1).

    The masses are summed from the far end, so that rare counts keep their relative precision.
    At a mean of 10, the mass beyond the table is below the smallest uniform draw.
    """
    masses = [first_mass]
    for k in range(1, 38 if tail.dtype == jnp.float32 else 53):
        masses.append(masses[-1] * ratio(k))
    count, beyond = jnp.zeros(tail.shape, int), jnp.zeros_like(tail)
    for mass in masses[:0:-1]:
        beyond += mass
        count += beyond > tail
    return count


def _hat(key: Key, tails: Array, width: Array, shift: Array) -> tuple[Array, Array]:
    """A whole-numbered point from Hormann's hat function, and a uniform height under it."""
    centred = uniform(key, width.shape, width.dtype, stream=0) - 0.5
    margin = 0.5 - jnp.abs(centred)
    height = uniform(key, width.shape, width.dtype, stream=1) / (tails / margin**2 + width)
    return jnp.floor((2 * tails / margin + width) * centred + shift), height


def _until_accepted(
    key: Key,
    stream: ArrayLike,
    attempt: Callable[[Array], tuple[Array, Array]],
    draws: Array,
    pending: Array,
) -> Array:
    """Replace the pending draws by the first proposals that ``attempt(key)`` accepts."""

    def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, draws, pending = state
        # The last words of the stream, which no array of draws reaches, key the attempts.
        fresh = jnp.stack(_word_pair(key, ~number, stream))
        proposal, accepted = attempt(fresh)
        return number + 1, jnp.where(pending, proposal, draws), pending & ~accepted

    first = varying((jnp.uint32(0), draws, pending), key, stream)
    return lax.while_loop(lambda state: state[2].any(), retry, first)[1]
