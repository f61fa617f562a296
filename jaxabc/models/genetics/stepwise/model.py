"""The microsatellite model: its prior, simulator and summaries."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxabc import random
from jaxabc.core.arguments import check_count
from jaxabc.core.loops.blocks import in_blocks
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import Params, replace_prior
from jaxabc.core.pytrees import is_traced
from jaxabc.core.status import warn
from jaxabc.core.types import ArrayLike, Key, PriorLike, PyTree
from jaxabc.models.genetics.demographies import Demography, get_demography
from jaxabc.models.genetics.stepwise.genealogy import draw_ages
from jaxabc.models.genetics.stepwise.mutation import MAX_LOCI, MAX_MUTATIONS, mutate
from jaxabc.models.genetics.stepwise.summaries import MAX_SPREAD, count_haplotypes, diversity

_SUBKEYS = 8  # A stream that neither the genealogy nor mutation uses.


def microsatellites(
    demography: str | Demography = "ancestral_growth",
    num_individuals: int = 445,
    num_loci: int = 8,
    *,
    linked: bool = True,
    missing: ArrayLike | None = None,
    prior: PriorLike | None = None,
) -> Model:
    """Repeat numbers under the coalescent with single-step mutation (Didelot et al. 2010).

    Pairs of lineages merge at rate 1 / N(t) a generation, and each locus gains or loses one repeat
    at rate `mu` a generation, without bounds. The data are a dict: `repeats` (individuals, loci),
    counted from the common ancestor's, and `tmrca` in generations, which is also the record.
    `model.summarize` takes that, or a plain array of repeat numbers.

    Args:
        demography: "constant", "ancestral_growth", "exponential", "sudden", "bottleneck", or a
            `Demography`. Its parameters join `mu`.
        num_individuals: The gene copies sampled, so two for each diploid individual.
        num_loci: The loci.
        linked: Whether all loci share one tree. The summaries are then `haplotypes`, and the means
            over loci of `variance` and `heterozygosity`. Otherwise each locus has its own tree, the
            mean number of `alleles` replaces `haplotypes`, and `tmrca` is a mean over loci.
        missing: For unlinked loci, a boolean array (individuals, loci) of the alleles that the
            sample lacks, such as `np.isnan(repeats)`. They are NaN in simulations too.
        prior: Distributions to use in place of some or all of the paper's.

    Returns:
        The model.

    Examples:
        >>> model = jaxabc.models.microsatellites("constant", num_individuals=20, num_loci=3)
        >>> model.summary_names, model.record_names
        (('haplotypes', 'variance', 'heterozygosity'), ('tmrca',))
    """
    history = get_demography(demography)
    shape = check_count("num_individuals", num_individuals, 2), check_count("num_loci", num_loci)
    if not isinstance(linked, bool | np.bool_):
        raise TypeError(f"linked must be True or False; got {linked!r}.")
    missing = _check_missing(missing, shape, linked)
    return Model(
        replace_prior({"mu": _Erlang(10.0, 1 / 8e-5), **history.prior}, prior),
        _simulator(history, shape, linked, missing),
        _summary(shape, linked, missing),
        lambda data: {"tmrca": data["tmrca"]},
        cpu_batch_size=int(np.clip(2**18 // (shape[0] * shape[1]), 8, 256)) // 8 * 8,
    )


class _Erlang(dist.Gamma):
    """A gamma of shape 10, drawn as a sum of exponentials, which compiles seconds sooner."""

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> Array:
        return random.exponential(key, (*sample_shape, 10)).sum(axis=-1) / self.rate


def _simulator(
    history: Demography, shape: tuple[int, int], linked: bool, missing: np.ndarray | None
) -> Callable[[Array, Params], dict[str, Array]]:
    num_leaves, num_loci = shape
    num_groups = -(-num_loci // MAX_LOCI) if linked else 1
    group_size = -(-num_loci // num_groups) if linked else 1
    descend = in_blocks(functools.partial(mutate, num_loci=group_size), num_leaves)

    def on_one_tree(key: Key, params: Params) -> tuple[Array, Array]:
        times = history.generations(draw_ages(key, num_leaves), params)
        depths = (params["mu"] * times).astype(float)
        valid = (params["mu"] >= 0) & (times[0] > 0) & (depths[0] <= MAX_MUTATIONS)
        depths = jnp.where(valid, depths, 0)
        repeats = _for_keys(lambda own: descend(key, own, depths), key, num_groups)
        return repeats.reshape(-1, num_leaves), jnp.where(valid, times[0], jnp.nan)

    def simulate_microsatellites(key: Key, params: Params) -> dict[str, Array]:
        words = random.bits(key, 2)
        num_trees = 1 if linked else num_loci
        repeats, heights = _for_keys(lambda key: on_one_tree(key, params), words, num_trees)
        repeats = repeats.reshape(-1, num_leaves)[:num_loci].T
        if missing is not None:
            repeats = jnp.where(missing, jnp.nan, repeats)
        return {"repeats": repeats, "tmrca": heights.mean()}

    return simulate_microsatellites


def _for_keys(function: Callable[[Array], Any], key: Key, count: int) -> Any:
    """`function` of `count` independent keys, stacked unless there is only one."""
    if count == 1:
        return function(key)
    return jax.vmap(function)(random.bits(key, (count, 2), stream=_SUBKEYS))


def _summary(
    shape: tuple[int, int], linked: bool, missing: np.ndarray | None
) -> Callable[[Any], dict[str, Array]]:
    names = ("haplotypes" if linked else "alleles", "variance", "heterozygosity")
    of_sample = in_blocks(functools.partial(_statistics, linked=linked), shape[0])

    def summary(data: PyTree) -> dict[str, Array]:
        simulated = isinstance(data, Mapping)
        repeats = data["repeats"] if simulated else data
        if not simulated and not is_traced(data):
            repeats = _check_repeats(data, shape, linked, missing)
        values = of_sample(jnp.asarray(repeats).T)
        if simulated:
            values = jnp.where(jnp.isnan(data["tmrca"]), jnp.nan, values)
        return dict(zip(names, values, strict=True))

    return summary


def _statistics(repeats: Array, linked: bool) -> Array:
    """The three summaries of each sample in `repeats` (samples, loci, individuals)."""
    kinds, variance, heterozygosity = (x.mean(axis=1) for x in diversity(repeats))
    if linked:
        kinds = jnp.where(jnp.isnan(repeats).any(axis=(1, 2)), jnp.nan, count_haplotypes(repeats))
    return jnp.stack([kinds, variance, heterozygosity], axis=1)


def _check_missing(
    missing: ArrayLike | None, shape: tuple[int, int], linked: bool
) -> np.ndarray | None:
    if missing is None:
        return None
    missing = np.array(missing)
    if missing.dtype != bool or missing.shape != shape:
        raise ValueError(
            f"missing must be a boolean array of shape {shape}, such as np.isnan(repeats); "
            f"got {missing.dtype} of shape {missing.shape}."
        )
    _check_usable(missing, linked)
    return missing if missing.any() else None


def _check_usable(missing: np.ndarray, linked: bool) -> None:
    if linked and missing.any():
        raise ValueError(
            f"Row {np.argmax(missing.any(axis=1))} lacks an allele, so it has no haplotype. Drop "
            "such rows, or pass linked=False if the loci are unlinked."
        )
    sparse = (~missing).sum(axis=0) < 2
    if sparse.any():
        raise ValueError(f"Locus {np.argmax(sparse)} has fewer than two alleles scored. Drop it.")


def _check_repeats(
    data: Any, shape: tuple[int, int], linked: bool, missing: np.ndarray | None
) -> np.ndarray:
    """Observed repeat numbers, counted from each locus's smallest, with NaN where missing."""
    repeats: np.ndarray = np.ma.filled(np.ma.asarray(data, float), np.nan)
    if repeats.ndim != 2 or not repeats.size:
        raise ValueError(
            f"Repeat numbers must be an array (individuals, loci); got shape {repeats.shape}."
        )
    absent = np.isnan(repeats)
    _check_usable(absent, linked)
    repeats = repeats - np.nanmin(repeats, axis=0)
    wrong = ~absent & ~((repeats < MAX_SPREAD) & (np.abs(repeats - np.round(repeats)) < 1e-4))
    if wrong.any():
        row, locus = np.argwhere(wrong)[0]
        raise ValueError(
            f"Row {row} is not a whole number of repeats (below {MAX_SPREAD}) from the smallest "
            f"allele of locus {locus}. Round partial repeats, and write NaN for a missing allele."
        )
    lacking = 0 if missing is None else missing.sum(axis=0)
    if repeats.shape != shape or np.any(absent.sum(axis=0) != lacking):
        mask = ", missing=np.isnan(repeats)" if absent.any() else ""
        warn(
            "The model simulates a sample of another size than these data, so their summaries are "
            f"not comparable. Make it with num_individuals={len(repeats)}, "
            f"num_loci={repeats.shape[1]}{mask}."
        )
    return np.round(repeats)
