"""Summary statistics that are slow when written with `jax.numpy`.

Each takes the vector of one data set, simulated or observed, and is fast when a sampler or
`jax.vmap` runs it on many. For the columns of a matrix, use `jax.vmap(function, in_axes=1)`. In any
order, NaN comes after infinity, and equals NaN, as in `numpy.sort` and `numpy.unique`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.arguments import check_count
from jaxabc.core.data.labels import as_array
from jaxabc.core.data.precision import check_range
from jaxabc.core.pytrees import float_dtype, is_traced
from jaxabc.core.types import Array, ArrayLike
from jaxabc.summaries.counting import count_below
from jaxabc.summaries.sorting import from_keys, sort_keys, to_keys

__all__ = [
    "autocorrelation",
    "count_distinct",
    "group_sizes",
    "histogram",
    "median",
    "order_statistics",
    "quantiles",
    "sort",
]

_MOST_DIRECT_LAGS = 24  # For more, a Fourier transform is quicker than a product for each.


def sort(values: ArrayLike) -> jax.Array:
    """The values in rising order.

    Args:
        values: A vector of real numbers.

    Returns:
        A vector of the same type, with any NaN last. A zero loses its sign.

    References:
        Batcher (1968), "Sorting networks and their applications".

    Examples:
        >>> jaxabc.summaries.sort([3, 1, 2]).tolist()
        [1, 2, 3]
    """
    return _sort(_vector(values))


def order_statistics(values: ArrayLike, ranks: ArrayLike) -> jax.Array:
    """The values of the given ranks: `numpy.sort(values)[ranks]`.

    Args:
        values: A vector of real numbers.
        ranks: A whole number or an array of them: 0 for the least value, and −1 for the greatest.
            They must not be traced.

    Returns:
        An array shaped like `ranks`, of the type of `values`.

    Examples:
        >>> jaxabc.summaries.order_statistics([30, 10, 40, 20], [0, 1, -1]).tolist()
        [10, 20, 40]
    """
    values = _vector(values)
    return _sort(values)[_whole_numbers("ranks", ranks, -len(values), len(values)) % len(values)]


def quantiles(values: ArrayLike, q: ArrayLike) -> jax.Array:
    """Quantiles by NumPy's default method: linear between the values around rank q (n − 1).

    Next to an infinite value the result is the limit, where NumPy may give NaN.

    Args:
        values: A vector of real numbers.
        q: A probability or an array of them. A traced one outside [0, 1] gives NaN.

    Returns:
        Floats shaped like `q`; all NaN if any value is.

    References:
        Hyndman and Fan (1996), definition 7.

    Examples:
        >>> jaxabc.summaries.quantiles([4, 1, 3, 2, 5], [0.25, 0.5, 0.875]).tolist()
        [2.0, 3.0, 4.5]
    """
    values = _vector(values)
    levels = jnp.asarray(q, float_dtype()) if is_traced(q) else np.asarray(q, float)
    is_valid = (levels >= 0) & (levels <= 1)
    if not is_traced(q) and not is_valid.all():
        raise ValueError(f"q must be from 0 to 1; got {levels[~is_valid][0]}.")
    rank = levels * (len(values) - 1)
    below = (rank // 1).astype(np.int32)
    return _interpolate(values, below, rank - below, is_valid)


def median(values: ArrayLike) -> jax.Array:
    """The middle value, or the mean of the middle two.

    Args:
        values: A vector of real numbers.

    Returns:
        A float; NaN if any value is.

    Examples:
        >>> float(jaxabc.summaries.median([4, 1, 3, 2]))
        2.5
    """
    return quantiles(values, 0.5)


def autocorrelation(values: ArrayLike, lags: ArrayLike) -> jax.Array:
    """The sample autocorrelation at each lag k: Σ (xₜ − x̄) (xₜ₊ₖ − x̄) / Σ (xₜ − x̄)².

    Args:
        values: A series of real numbers, evenly spaced in time.
        lags: A lag or several, such as `range(1, 6)`, each from 0 to n − 1. They must not be
            traced.

    Returns:
        Floats shaped like `lags`; NaN if the series is constant, or has NaN or an infinity.

    Examples:
        >>> jaxabc.summaries.autocorrelation([1, -1, 1, -1], [0, 1, 2]).tolist()
        [1.0, -0.75, 0.5]
    """
    values = _vector(values)
    lags = _whole_numbers("lags", lags, 0, len(values))
    return _autocorrelation(values, tuple(lags.ravel().tolist())).reshape(lags.shape)


def histogram(
    values: ArrayLike, bins: ArrayLike, range: tuple[float, float] | None = None
) -> jax.Array:
    """The number of values in each bin. As in NumPy, only the last bin holds its right edge.

    Values outside the bins are not counted, nor is NaN. For floats, the edges are rounded to the
    values' own type.

    Args:
        values: A vector of real numbers.
        bins: The edges, in rising order, which may be infinite; or the number of equal bins.
        range: With a number of bins, the first and last edge. It is required, since counts can be
            compared only if every data set has the same bins.

    Returns:
        An integer for each bin.

    Examples:
        >>> jaxabc.summaries.histogram([0.5, 1.0, 1.5, 2.0, 7.0], [0, 1, 2]).tolist()
        [1, 3]
    """
    values, edges = _vector(values), _edges(bins, range)
    values = values.astype(jnp.int32) if values.dtype == bool else values
    if is_traced(edges) or jnp.issubdtype(values.dtype, jnp.floating):
        values = _floats(values)
        with np.errstate(over="ignore"):
            keys = to_keys(jnp.asarray(edges.astype(values.dtype)))
        return _histogram(values, keys.at[-1].add(1), False)
    # A whole number is below an edge if it is below the edge rounded up. No value is made a float.
    limits = np.iinfo(values.dtype)
    *inner, last = np.clip(edges.astype(object), limits.min - 1, limits.max + 1)
    whole = np.array([*(-int(-edge // 1) for edge in inner), int(last // 1) + 1], object)
    held = np.clip(whole, limits.min, limits.max).astype(values.dtype)
    return _histogram(values, held, (whole > limits.max).astype(bool))


def count_distinct(values: ArrayLike) -> jax.Array:
    """The number of different values: `len(numpy.unique(values))`.

    Args:
        values: A vector of real numbers, such as labels of alleles or genotypes.

    Returns:
        An integer.

    Examples:
        >>> int(jaxabc.summaries.count_distinct([7, 3, 7, 7, 5]))
        3
    """
    return _count_distinct(_vector(values))


def group_sizes(values: ArrayLike) -> jax.Array:
    """The sizes of the groups of equal values, such as clusters of one genotype, largest first.

    Args:
        values: A vector of real numbers.

    Returns:
        As many integers as there are values: a size for each group, and then zeros.

    Examples:
        >>> jaxabc.summaries.group_sizes([7, 3, 7, 7, 5]).tolist()
        [3, 1, 1, 0, 0]
    """
    return _group_sizes(_vector(values))


def _vector(values: ArrayLike) -> jax.Array:
    if not (isinstance(values, jax.Array) or is_traced(values)):
        values = as_array(values)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"values must be real numbers; got {values.dtype}.")
        check_range("values", values)
    values = jnp.asarray(values)
    if jnp.iscomplexobj(values):
        raise TypeError(f"values must be real numbers; got {values.dtype}.")
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"values must be a vector of at least one number; got shape {values.shape}. Use "
            "values.ravel() for all the elements, or jax.vmap for each row or column."
        )
    return values


def _whole_numbers(name: str, numbers: ArrayLike, start: int, stop: int) -> np.ndarray:
    if is_traced(numbers):
        raise TypeError(f"{name} must not be traced; give a list, a range or a NumPy array.")
    array = np.asarray(numbers)
    if array.dtype.kind not in "iu" or not array.size:
        raise TypeError(f"{name} must be one or more integers; got {numbers!r}.")
    if (wrong := array[(array < start) | (array >= stop)]).size:
        raise ValueError(
            f"With {stop} values, {name} must be from {start} to {stop - 1}; got {wrong[0]}."
        )
    return array.astype(np.int32)


def _edges(bins: ArrayLike, span: tuple[float, float] | None) -> Array:
    edges: Array = jnp.asarray(bins) if is_traced(bins) else np.asarray(bins)
    if (edges.ndim == 0) == (span is None):
        raise ValueError("Give the bins' edges, or else their number and range=(low, high).")
    if span is not None:
        low, high = span
        count = check_count("bins", bins)
        edges = (jnp if is_traced(span) else np).linspace(low, high, count + 1)
    is_shaped = edges.ndim == 1 and len(edges) > 1
    if not is_shaped or not (is_traced(edges) or (edges[:-1] <= edges[1:]).all()):
        raise ValueError(f"The bins' edges must be two or more rising numbers; got {edges}.")
    return edges


def _floats(values: jax.Array) -> jax.Array:
    is_float = jnp.issubdtype(values.dtype, jnp.floating)
    return values.astype(jnp.promote_types(values.dtype, "float32") if is_float else float_dtype())


@jax.custom_jvp
@jax.jit
def _sort(values: jax.Array) -> jax.Array:
    return from_keys(sort_keys(to_keys(values)), values.dtype)


@_sort.defjvp
def _sort_tangent(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(jnp.sort, primals, tangents)


@jax.jit
def _interpolate(values: jax.Array, below: Array, share: Array, is_valid: Array) -> jax.Array:
    ordered = _sort(values)
    low, high = _floats(ordered[below]), _floats(ordered[jnp.minimum(below + 1, len(values) - 1)])
    share, gap = share.astype(low.dtype), high - low
    between = jnp.where(share < 0.5, low + gap * share, high - gap * (1 - share))
    between = jnp.where(jnp.isfinite(gap), between, low * (1 - share) + high * share)
    between = jnp.where(share == 0, low, jnp.where(share == 1, high, between))
    return jnp.where(is_valid & ~jnp.isnan(ordered[-1]), between, jnp.nan)


@functools.partial(jax.jit, static_argnums=1)
def _autocorrelation(values: jax.Array, lags: tuple[int, ...]) -> jax.Array:
    # Shifted first, a constant series is exactly zero, and large integers keep their differences.
    if jnp.issubdtype(values.dtype, jnp.integer):
        shifted = _floats((values - values.min()).astype(f"uint{8 * values.dtype.itemsize}"))
    else:
        shifted = _floats(values) / 2 - _floats(values[0]) / 2
    root = jnp.sqrt(jnp.abs(shifted).max())  # Scaled, so that no square overflows or vanishes.
    scaled = jax.lax.optimization_barrier(shifted / root) / root
    centred, count = jax.lax.optimization_barrier(scaled - scaled.mean()), len(values)
    if len(lags) > _MOST_DIRECT_LAGS:
        size = 1 << (count + max(lags) - 1).bit_length()
        spectrum = jnp.fft.rfft(centred, size)
        sums = jnp.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[np.array([0, *lags])]
    else:
        sums = jnp.stack([jnp.sum(centred[lag:] * centred[: count - lag]) for lag in (0, *lags)])
    return sums[1:] / sums[0]


@jax.jit
def _histogram(values: jax.Array, edges: Array, is_above_all: Array | bool) -> jax.Array:
    below = count_below(to_keys(values), jnp.asarray(edges))
    return jnp.diff(jnp.where(is_above_all, len(values), below))


def _starts_group(values: jax.Array) -> jax.Array:
    keys = sort_keys(to_keys(values))
    return jnp.concatenate([jnp.array([True]), keys[1:] != keys[:-1]])


@jax.jit
def _count_distinct(values: jax.Array) -> jax.Array:
    return _starts_group(values).sum(dtype=jnp.int32)


@jax.jit
def _group_sizes(values: jax.Array) -> jax.Array:
    # Sorting brings the groups' starts together sooner than a running maximum would find them.
    count = jnp.int32(len(values))
    starts = sort_keys(jnp.where(_starts_group(values), jnp.arange(len(values), dtype="i4"), count))
    return -sort_keys(-jnp.diff(starts, append=count))
