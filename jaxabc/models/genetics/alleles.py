"""Allele counts under the coalescent, backwards and forwards (Chen, Xie and Liu 2005, §6).

Each pair of genes merges at rate 1, and each gene mutates at rate θ/2, from type β to type α with
probability P[β, α]. Going back from k genes with counts n, the last event was

- a split of type α, with probability (n[α] - 1) / (k - 1 + θ), or
- a mutation from β to α, with probability (c[β] + 1) / k · θ P[β, α] / (k - 1 + θ),

where c is n less the gene of type α. The common ancestor has P's stationary distribution.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.tree_util import Partial

from jaxabc import random
from jaxabc.core import arguments
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import replace_prior
from jaxabc.core.process import Process
from jaxabc.core.pytrees import fold
from jaxabc.core.types import ArrayLike, Key, PriorLike, Scalar
from jaxabc.models.arguments import known, positive

__all__ = ["allele_counts", "allele_genealogies"]

Params = Mapping[str, Array]
_FEW, _SHORT = 4, 32
_MAX_TABLE = 2**28
_MAX_MUTATIONS = 1_000_000


class Mutation(NamedTuple):
    """The mutation matrix, and its columns without their zeros."""

    matrix: Array
    stationary: Array
    parents: Array  # [α, j]: the j-th type that can mutate to α
    chances: Array  # [α, j]: P[parents[α, j], α]


class Ancestors(NamedTuple):
    counts: Array
    size: Array
    mutations: Array


def allele_genealogies(
    counts: ArrayLike,
    theta: Scalar,
    proposal: str = "stephens_donnelly",
    *,
    mutation_matrix: ArrayLike | None = None,
) -> Process:
    """Histories of a sample, drawn backwards; `sis` gives the unordered sample's probability.

    From section 6 of Chen, Xie and Liu (2005). Each coalescence is a stopping time. Likelihood
    curves may vary `theta`.

    Args:
        counts: How many genes of each type were sampled, zeros included.
        theta: The scaled mutation rate.
        proposal: `"stephens_donnelly"` approximates the posterior of the previous event.
            `"griffiths_tavare"` draws it in proportion to its forward probability, and needs
            far more particles.
        mutation_matrix: P, whose rows sum to 1. By default a step of one type up or down,
            reflected at both ends.

    Returns:
        The process, for `sis` or `likelihood_curve`.

    Examples:
        >>> process = jaxabc.models.allele_genealogies([0, 1, 4, 4, 1, 0], theta=2.0)
        >>> result = jaxabc.sis(jax.random.key(0), process, num_particles=200, progress=False)
        >>> 0 < float(result.estimate) < 0.01
        True
    """
    arguments.check_choice("proposal", proposal, ("stephens_donnelly", "griffiths_tavare"))
    sample = _check_counts(counts)
    mutation = _check_mutation(mutation_matrix, len(sample))
    theta, size = positive("theta", theta), int(sample.sum())
    if proposal == "griffiths_tavare":
        step = Partial(_griffiths_tavare, mutation)
    elif size * len(sample) ** 2 > _MAX_TABLE:
        raise ValueError(
            f"The Stephens-Donnelly proposal tabulates genes × types² = {size * len(sample) ** 2:,}"
            f" numbers, above its limit of {_MAX_TABLE:,}. Use fewer types."
        )
    else:
        step = Partial(_stephens_donnelly, mutation, _predictions(mutation.matrix, theta, size))
    return Process(
        start=Partial(
            _start, jnp.asarray(sample, np.int16 if size < 2**15 else np.int32), mutation.stationary
        ),
        step=step,
        stage=Partial(_coalescences, jnp.int32(size)),
        done=_done,
        log_density=_log_density,
        params={"theta": theta},
        max_steps=size + _MAX_MUTATIONS,
    )


def _check_counts(counts: ArrayLike) -> np.ndarray:
    values = known(counts)
    if values is None:
        raise TypeError("counts decide the sizes of arrays, so they cannot be traced.")
    whole = values.ndim == 1 and np.all((values >= 0) & (values % 1 == 0))
    if not whole or len(values) < 2 or not 1 <= values.sum() < 2**24:
        raise ValueError(
            "counts must give the number of genes of each of at least two types, such as "
            f"[0, 4, 5, 1], with at least one gene in all; got {counts!r}."
        )
    return values


def _stepwise(num_types: int) -> np.ndarray:
    neighbours = np.eye(num_types, k=1) + np.eye(num_types, k=-1)
    return neighbours / neighbours.sum(axis=1, keepdims=True)


def _check_mutation(matrix: Any, num_types: int) -> Mutation:
    matrix = _stepwise(num_types) if matrix is None else matrix
    if jnp.asarray(matrix).shape != (num_types, num_types):
        raise ValueError(
            f"mutation_matrix must be {num_types} by {num_types}, a row and a column for each "
            f"type; got shape {jnp.asarray(matrix).shape}."
        )
    values = known(matrix)
    if values is None:
        matrix = jnp.asarray(matrix, float)
        stationary = jnp.linalg.solve(jnp.eye(num_types) - matrix.T + 1, jnp.ones(num_types))
        parents = jnp.broadcast_to(jnp.arange(num_types), matrix.shape)
        return Mutation(matrix, jnp.maximum(stationary, 0), parents, matrix.T)
    values = _check_rows(values)
    width = (values > 0).sum(axis=0).max()
    order = np.argsort(values.T == 0, axis=1, kind="stable")[:, :width]
    chances = np.take_along_axis(values.T, order, axis=1)
    return Mutation(*map(jnp.asarray, (values, _stationary(values), order, chances)))


def _check_rows(matrix: np.ndarray) -> np.ndarray:
    if not np.all(matrix >= 0):
        raise ValueError("mutation_matrix holds probabilities, so none may be negative or NaN.")
    sums = matrix.sum(axis=1)
    if not np.allclose(sums, 1, rtol=0, atol=1e-5):
        row = np.argmax(np.abs(sums - 1))
        raise ValueError(
            f"Each row of mutation_matrix must sum to 1, but row {row} sums to {sums[row]:.6g}. "
            "Entry [a, b] is the chance that a mutation turns type a into type b."
        )
    return matrix / sums[:, None]


def _stationary(matrix: np.ndarray) -> np.ndarray:
    system = np.eye(len(matrix)) - matrix.T + 1
    if np.linalg.matrix_rank(system) < len(matrix):
        raise ValueError(
            "mutation_matrix has no unique stationary distribution: some types can never mutate "
            "into each other."
        )
    return np.maximum(np.linalg.solve(system, np.ones(len(matrix))), 0)


@jax.jit(static_argnames="size")
def _predictions(matrix: Array, theta: Array, size: int) -> Array:
    """Row (m - 1) K + β, times the counts of m genes, is (m + θ) π̂(β | counts)."""
    others = jnp.arange(1, max(size, 2))[:, None, None]
    # The transpose needs no pivoting, so that even tiny entries keep their relative precision.
    inverse = jnp.linalg.inv(jnp.eye(len(matrix)) - theta / (others + theta) * matrix.T)
    return jnp.maximum(inverse, 1e-30).reshape(-1, len(matrix))


def _total(values: Array) -> Array:
    """The sum over the last axis. Written out when short, it fuses with what is around it."""
    return fold(jnp.add, values, _SHORT)


def _running(values: Array) -> Array:
    """Cumulative sums; written out when short, for the same reason."""
    places = np.arange(len(values))
    if len(values) > _SHORT:
        return jnp.cumsum(values)
    return functools.reduce(jnp.add, [jnp.where(i <= places, values[i], 0) for i in places])


def _choose(share: Array, weights: Array) -> Array:
    """An index in proportion to `weights`, from a uniform `share`; never one of weight zero."""
    if len(weights) <= _FEW:
        *parts, total = itertools.accumulate(weights[i] for i in range(len(weights)))
        return sum(((part < share * total).astype(jnp.int32) for part in parts), jnp.int32(0))
    running = _running(weights)
    reached = (running >= share * running[-1]) & (weights > 0)
    return jnp.where(reached, np.arange(len(weights)), len(weights) - 1).min()


def _pick_gene(word: Array, counts: Array, size: Array) -> Array:
    """The type of a gene drawn uniformly."""
    gene = lax.optimization_barrier(random.to_index(word, size).astype(counts.dtype))
    return jnp.sum(_running(counts) <= gene)


def _at(values: Array, index: Array) -> Array:
    """`values[index]`, clipped. Among a few values a selection is vectorised; a look-up is not."""
    if len(values) > _FEW or values.ndim > 1 or index.ndim:
        return values.at[index].get(mode="clip", wrap_negative_indices=False)
    none: Any = 0
    return functools.reduce(
        lambda x, i: jnp.where(index >= i, values[i], x), range(len(values)), none
    )


def _one(index: Array, counts: Array) -> Array:
    return jnp.arange(len(counts)) == index


def _root(stationary: Array, size: Array, allele: Array) -> Array:
    """The common ancestor's probability, once only it is left."""
    return jnp.where(size == 1, stationary[allele], 1.0)


def _start(counts: Array, stationary: Array, key: Key, params: Params) -> tuple[Ancestors, Array]:
    sample = Ancestors(counts, counts.sum().astype(jnp.int32), jnp.int32(0))
    return sample, jnp.log(_root(stationary, sample.size, counts.argmax()))


def _undo(now: Ancestors, others: Array, parent: Array, mutated: Array) -> Ancestors:
    counts = others + (mutated & _one(parent, others))
    return Ancestors(counts, now.size - ~mutated, now.mutations + mutated)


def _stephens_donnelly(
    mutation: Mutation, predictions: Array, key: Key, params: Params, now: Ancestors
) -> tuple[Ancestors, Array]:
    """Pick a gene; it merges with weight c[α], or came from β with weight θ P[β, α] π̂(β | c)."""
    theta, size, counts = params["theta"], now.size, now.counts
    allele = _pick_gene(random.bits(key), counts, size)
    others, parents = counts - _one(allele, counts), _at(mutation.parents, allele)
    rows = _at(predictions, (size - 2) * len(counts) + parents)
    # With the look-ups set apart, what follows is plain arithmetic, which is vectorised.
    predicted, chances, copies, parent_copies, root, share = lax.optimization_barrier(
        (
            _total(rows * others) / (size - 1 + theta),
            _at(mutation.chances, allele),
            _at(counts, allele),
            _at(counts, parents),
            _at(mutation.stationary, allele),
            random.uniform(key, stream=1),
        )
    )
    weights = jnp.append(theta * chances * predicted, copies - 1)
    event = lax.optimization_barrier(_choose(share, weights))
    mutated, parent = event < len(parents), lax.optimization_barrier(_at(parents, event))
    gained = _at(parent_copies, event) + (parent != allele)
    ratio = jnp.where(mutated, gained / _at(predicted, event), size)
    weight = ratio * _total(weights) / (copies * (size - 1 + theta))
    before = _undo(now, others, parent, mutated)
    return before, jnp.log(weight * jnp.where(before.size == 1, root, 1))


def _griffiths_tavare(
    mutation: Mutation, key: Key, params: Params, now: Ancestors
) -> tuple[Ancestors, Array]:
    """Draw the event in proportion to its forward probability; the weight is their total."""
    theta, size, counts = params["theta"], now.size, now.counts
    inflow = _total((counts[mutation.parents] + 1) * mutation.chances) - jnp.diag(mutation.matrix)
    totals = jnp.where(counts > 0, counts - 1 + theta / size * inflow, 0)
    allele = _choose(random.uniform(key), totals)
    others, parents = counts - _one(allele, counts), mutation.parents[allele]
    origins = theta / size * mutation.chances[allele] * (others[parents] + 1)
    event = _choose(random.uniform(key, stream=1), jnp.append(origins, others[allele]))
    before = _undo(now, others, parents[event], event < len(parents))
    weight = _total(totals) / (size - 1 + theta)
    return before, jnp.log(weight * _root(mutation.stationary, before.size, allele))


def _coalescences(sample_size: Array, params: Params, ancestors: Ancestors) -> Array:
    return sample_size - ancestors.size


def _done(params: Params, ancestors: Ancestors) -> Array:
    return ancestors.size == 1


def _log_density(params: Params, now: Ancestors, before: Ancestors) -> Array:
    theta = params["theta"]
    return jnp.where(before.size == now.size, jnp.log(theta), 0.0) - jnp.log(now.size - 1 + theta)


def allele_counts(
    num_genes: int,
    num_types: int = 20,
    *,
    mutation_matrix: ArrayLike | None = None,
    prior: PriorLike | None = None,
) -> Model:
    """The forward simulator of the samples behind `allele_genealogies`, for ABC.

    It is Algorithm 2 of Chen, Xie and Liu (2005). The data are the counts of each type. The
    summaries are the number of types present, the variance of the type's index and the
    heterozygosity, both with n - 1. A history with more than a million mutations makes the
    simulation invalid.

    Args:
        num_genes: The size of the sample.
        num_types: The number of types, if there is no `mutation_matrix`.
        mutation_matrix: As in `allele_genealogies`.
        prior: Replaces the default, `theta` uniform on (0, 30).

    Returns:
        The model.

    Examples:
        >>> model = jaxabc.models.allele_counts(num_genes=10)
        >>> model.parameter_names, len(model.summary_names)
        (('theta',), 3)
    """
    num_genes = arguments.check_count("num_genes", num_genes, minimum=2)
    if mutation_matrix is not None:
        num_types = len(mutation_matrix)  # type: ignore[arg-type]
    mutation = _check_mutation(
        mutation_matrix, arguments.check_count("num_types", num_types, minimum=2)
    )

    def simulate(key: Key, params: Params) -> Array:
        return _grow(key, params["theta"], mutation, num_genes)

    def summarize(counts: Array) -> dict[str, Array]:
        counts = jnp.asarray(counts, float)
        if counts.shape != (num_types,):
            raise ValueError(
                f"The data must be the counts of the {num_types} types; got shape {counts.shape}."
            )
        size, types = counts.sum(), jnp.arange(num_types)
        return {
            "alleles": jnp.sign(counts).sum(),
            "variance": (counts * (types - (counts * types).sum() / size) ** 2).sum() / (size - 1),
            "heterozygosity": 1 - (counts * (counts - 1)).sum() / (size * (size - 1)),
        }

    return Model(replace_prior({"theta": dist.Uniform(0.0, 30.0)}, prior), simulate, summarize)


def _grow(key: Key, theta: Array, mutation: Mutation, num_genes: int) -> Array:
    """Split and mutate genes until the split that would make one too many."""

    def running(carry: tuple[Array, ...]) -> Array:
        return (carry[1] <= num_genes) & (carry[0] < num_genes + _MAX_MUTATIONS)

    def event(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, size, counts = carry
        allele = _pick_gene(random.bits(key, stream=3 * number), counts, size)
        mutates = random.uniform(key, stream=3 * number + 1) * (size - 1 + theta) < theta
        child = _choose(random.uniform(key, stream=3 * number + 2), mutation.matrix[allele])
        mutated = counts - _one(allele, counts) + _one(child, counts)
        split = counts + (_one(allele, counts) & (size < num_genes))
        return number + 1, size + ~mutates, jnp.where(mutates, mutated, split)

    root = 2.0 * _one(_choose(random.uniform(key), mutation.stationary), mutation.stationary)
    start: tuple[Any, ...] = (jnp.int32(1), jnp.int32(2), root)
    _, size, counts = lax.while_loop(running, event, start)
    return jnp.where((size > num_genes) & (theta >= 0), counts, jnp.nan)
