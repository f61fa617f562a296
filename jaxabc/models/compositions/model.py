"""The model: a Gaussian vector that sums to 1, projected onto the simplex."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxabc import random
from jaxabc.core.arguments import check_choice, check_count
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import Params, replace_prior
from jaxabc.core.status import ModelError
from jaxabc.core.types import Array, Key, PriorLike
from jaxabc.models.compositions.correlations import UniformCorrelations, covariance_factor
from jaxabc.models.compositions.projection import FEW_PARTS, project_columns, project_to_simplex
from jaxabc.models.compositions.summaries import PUBLISHED, SUMMARIES, check_rows, summarize_rows

EXAMPLES: dict[str, dict[str, list[float]]] = {
    "2a": {"mu": [0.1], "sigma": [0.1]},
    "2b": {"mu": [0.0], "sigma": [0.1]},
    "2c": {"mu": [-0.1], "sigma": [0.1]},
    "2d": {"mu": [0.5], "sigma": [0.5]},
    "2e": {"mu": [0.5], "sigma": [1.0]},
    "3a": {"mu": [1 / 3, 1 / 3], "sigma": [0.1, 0.1], "correlation": [-0.5]},
    "3b": {"mu": [1 / 3, 1 / 3], "sigma": [0.5, 0.5], "correlation": [-0.5]},
    "3c": {"mu": [1 / 3, 1 / 3], "sigma": [1.0, 1.0], "correlation": [-0.5]},
}


def simplex(
    num_parts: int = 3,
    num_observations: int = 200,
    *,
    summaries: Sequence[str] | None = None,
    transformation: Callable[[jax.Array], jax.Array] | None = None,
    prior: PriorLike | None = None,
) -> Model:
    """The latent Gaussian model for proportions with zeros (Butler, Glasbey and Wanless 2007).

    The first D − 1 latent parts of a row are Gaussian, and the last is 1 minus their sum. The row
    is their Euclidean projection onto the unit simplex. Data are arrays of shape
    `(num_observations, num_parts)`.

    The parameters are the vectors `mu` ~ U(−5, 5) and `log_sigma` ~ U(−10, 2), and from three
    parts on `correlation`: the entries above the diagonal, row by row, uniform over all
    correlation matrices.

    Args:
        num_parts: D, the parts of each row.
        num_observations: The rows of a data set.
        summaries: Groups of summaries. The paper's are "means", "variances" (doubled),
            "differences" (of the means of two parts, halved), "zeros" and "ones" (shares of rows).
            They are the default up to three parts. With more they cannot identify the
            correlations, and "covariances" (doubled) and "joint_zeros" are added.
        transformation: A function from one latent row to proportions, in place of the projection.
        prior: Entries to replace in the default prior, or a prior object.

    Returns:
        The model.

    Examples:
        >>> jaxabc.models.simplex(num_parts=3, num_observations=50).parameter_names
        ('mu', 'log_sigma', 'correlation')
    """
    num_parts = check_count("num_parts", num_parts, minimum=2)
    shape = (check_count("num_observations", num_observations), num_parts)
    names = _summary_groups(summaries, num_parts)
    if transformation is not None and not callable(transformation):
        raise TypeError("transformation must be a function of one row, such as jax.nn.softmax.")

    def latent_gaussian(key: Key, params: Params) -> jax.Array:
        return _simulate(key, _check_shapes(params, num_parts), shape[0], transformation)

    def summary(rows: Array) -> dict[str, jax.Array]:
        rows = check_rows(rows)
        if rows.shape != shape:
            raise ValueError(
                f"The model simulates {shape[0]} rows of {shape[1]} parts, but the data have shape "
                f"{rows.shape}. Write simplex({rows.shape[-1]}, {rows.shape[0]})."
            )
        return dict(zip(names, summarize_rows(rows, names), strict=True))

    return Model(replace_prior(default_prior(num_parts), prior), latent_gaussian, summary)


def simplex_example(name: str, key: Key | None = None) -> jax.Array:
    """Rows drawn at the parameters of one of the data sets of Butler, Glasbey and Wanless (2007).

    The paper's own draws were not published. As there, one key serves for all the sets.

    Args:
        name: "2a" to "2e" for two parts, or "3a" to "3c" for three.
        key: A PRNG key; fixed by default.

    Returns:
        200 rows of proportions.

    Examples:
        >>> jaxabc.models.simplex_example("2a").shape
        (200, 2)
    """
    params = {k: jnp.array(v) for k, v in EXAMPLES[check_choice("example", name, EXAMPLES)].items()}
    params["log_sigma"] = jnp.log(params.pop("sigma"))
    return _example(jax.random.key(0) if key is None else key, params)


def default_prior(num_parts: int) -> dict[str, Any]:
    """The paper's priors, and beyond three parts their LKJ extension."""
    size = num_parts - 1
    prior = {
        "mu": dist.Uniform(-5.0, 5.0).expand([size]),
        "log_sigma": dist.Uniform(-10.0, 2.0).expand([size]),
    }
    if size == 2:
        prior["correlation"] = dist.Uniform(-1.0, 1.0).expand([1])
    elif size > 2:
        prior["correlation"] = UniformCorrelations(size)
    return prior


def _summary_groups(summaries: Sequence[str] | None, num_parts: int) -> tuple[str, ...]:
    if summaries is None:
        return PUBLISHED if num_parts <= 3 else (*PUBLISHED, "covariances", "joint_zeros")
    names = (summaries,) if isinstance(summaries, str) else tuple(summaries)
    if not names:
        raise ValueError("summaries must name at least one group, such as 'means'.")
    return tuple(check_choice("summary", name, SUMMARIES) for name in names)


def _check_shapes(params: Params, num_parts: int) -> Params:
    size = num_parts - 1
    lengths = {"mu": size, "log_sigma": size, "correlation": size * (size - 1) // 2}
    for name, length in lengths.items():
        if length and (name not in params or jnp.size(jnp.asarray(params[name])) != length):
            raise ModelError(
                f"With {num_parts} parts, {name!r} must be a vector of length {length}. "
                f"Write its prior as, say, dist.Uniform(-1, 1).expand([{length}])."
            )
    return {name: jnp.ravel(jnp.asarray(params[name])) for name in lengths if lengths[name]}


def _simulate(key: Key, params: Params, count: int, transformation: Any) -> jax.Array:
    mu, factor = params["mu"], covariance_factor(params)
    size = len(mu)
    if size >= FEW_PARTS:
        free = mu + jnp.matmul(random.normal(key, (count, size)), factor.T, precision="highest")
        latent = jnp.concatenate([free, 1 - free.sum(axis=1, keepdims=True)], axis=1)
        return jax.vmap(transformation or project_to_simplex)(latent)
    normals = [x for i in range(0, size, 2) for x in random.normal_pair(key, count, stream=i)]
    columns = [mu[i] + sum(factor[i, j] * normals[j] for j in range(i + 1)) for i in range(size)]
    columns.append(1 - functools.reduce(operator.add, columns))
    if transformation is not None:
        return jax.vmap(transformation)(jnp.stack(columns, axis=1))
    return jnp.stack(project_columns(columns), axis=1)


_example = jax.jit(functools.partial(_simulate, count=200, transformation=None))
