"""The coalescent model of DNA sequences of Marjoram, Molitor, Plagnol and Tavaré (2003)."""

from collections.abc import Sequence
from typing import Any

import numpyro.distributions as dist
from jax import Array

from jaxabc.core.arguments import check_choice, check_count
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import Params, as_prior, replace_prior
from jaxabc.core.types import ArrayLike, Key, PriorLike, PyTree
from jaxabc.models.genetics.demographies import Demography, get_demography
from jaxabc.models.genetics.dna.alignments import SUMMARIES, Alignment, Sample
from jaxabc.models.genetics.dna.augmented import GenealogyMoves, events_needed
from jaxabc.models.genetics.dna.mutation import mutate
from jaxabc.models.genetics.dna.substitution import Jumps, Substitution, f84
from jaxabc.models.genetics.trees import coalescent


def sequences(
    num_sequences: int = 63,
    num_sites: int = 360,
    summaries: str | Sequence[str] = ("variable_sites", "haplotypes"),
    augmented: bool = False,
    *,
    base_frequencies: ArrayLike = (0.330, 0.112, 0.337, 0.221),
    kappa: float = 100.0,
    demography: str | Demography | None = None,
    prior: PriorLike | None = None,
    max_events: int | None = None,
) -> Model:
    """Aligned sequences from Kingman's coalescent, with finite-sites F84 mutation.

    The parameter is `theta`, U(0, 0.1) by default: each site changes at rate θ / 2, on a clock by
    which a pair of lineages merges at rate 1. The record is `tmrca`, the tree's height. The
    simulator gives a `tree` and its `alignment`; `model.summarize` also takes an integer array of
    sequences by sites, with A = 0, G = 1, C = 2, T = 3.

    The defaults are those of Marjoram et al. (2003), whose data are `observations.SEQUENCES`.

    Args:
        num_sequences: The size of the sample.
        num_sites: The length of the alignment.
        summaries: Any of "variable_sites", "haplotypes", "diversity", "tajimas_d" and
            "folded_spectrum"; see `Alignment`.
        augmented: Whether `mcmc` and `smc(method="moves")` keep the tree and its mutations and
            change them a little at a time, which allows far smaller tolerances.
        base_frequencies: The shares of A, G, C and T.
        kappa: The weight of transitions; see `f84`.
        demography: A history of population size, by name or as a `Demography`. Its parameters and
            `mu`, the changes per site and generation, U(0, 1e-5) by default, then take the place
            of `theta`, and `tmrca` is in generations.
        prior: A dict of distributions to replace some of the defaults, or a whole prior.
        max_events: The most mutation events that an augmented state holds; a state with more is
            counted as invalid. By default about one draw in a million from the prior has more.

    Returns:
        The model.

    Examples:
        >>> model = jaxabc.models.sequences(num_sequences=10, num_sites=50)
        >>> model.parameter_names, model.summary_names, model.record_names
        (('theta',), ('variable_sites', 'haplotypes'), ('tmrca',))
    """
    num_sequences = check_count("num_sequences", num_sequences, minimum=2)
    num_sites = check_count("num_sites", num_sites)
    names = _check_summaries(summaries)
    substitution = f84(base_frequencies, kappa)
    history = None if demography is None else get_demography(demography)
    if history is None:
        prior = as_prior(replace_prior({"theta": dist.Uniform(0.0, 0.1)}, prior))
    else:
        prior = as_prior(replace_prior({"mu": dist.Uniform(0.0, 1e-5), **history.prior}, prior))
    if augmented and history is not None:
        raise ValueError(
            "The augmented moves need a population of constant size. Leave out demography=, or "
            "leave out augmented=True and use rejection or smc."
        )
    if max_events is not None and not augmented:
        raise ValueError("max_events sizes the augmented state; pass augmented=True, or omit it.")

    def simulate_sequences(key: Key, params: Params) -> Sample:
        tree = coalescent(key, num_sequences)
        if history is not None:
            tree = tree.replace(ages=history.generations(tree.ages, params))
        rate = params["theta"] / 2 if history is None else params["mu"]
        return Sample(tree, mutate(key, tree, rate, substitution, num_sites))

    def summarize(data: PyTree) -> dict[str, Array]:
        alignment = _as_alignment(data, num_sequences, num_sites)
        return {name: getattr(alignment, name) for name in names}

    sizes = num_sequences, num_sites
    return Model(
        prior,
        simulate_sequences,
        summarize,
        record=lambda sample: {"tmrca": sample.tree.height},
        augmented=_moves(*sizes, substitution, prior, max_events) if augmented else None,
        cpu_batch_size=_block_size(*sizes),
    )


def _check_summaries(summaries: str | Sequence[str]) -> tuple[str, ...]:
    names = (summaries,) if isinstance(summaries, str) else tuple(summaries)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"summaries must name one or more of {SUMMARIES}, each once; got {names}.")
    return tuple(check_choice("summary", name, SUMMARIES) for name in names)


def _as_alignment(data: Any, num_sequences: int, num_sites: int) -> Alignment:
    if isinstance(data, Sample):
        return data.alignment
    alignment = data if isinstance(data, Alignment) else Alignment.from_bases(data)
    rows, columns = alignment.bases.shape
    if (rows, columns) != (num_sequences, num_sites):
        raise ValueError(
            f"The alignment has {rows} sequences of {columns} sites, but the model simulates "
            f"{num_sequences} of {num_sites}. Use sequences(num_sequences={rows}, "
            f"num_sites={columns})."
        )
    return alignment


def _moves(
    num_sequences: int, num_sites: int, substitution: Substitution, prior: Any, max_events: Any
) -> GenealogyMoves:
    if (num_sites + 1) * num_sequences**2 >= 2**32:
        raise ValueError(
            "The augmented state needs num_sites × num_sequences² below 2**32. Use fewer "
            "sequences, or leave out augmented=True."
        )
    jumps = Jumps.of(substitution)
    if max_events is None:
        max_events = events_needed(prior, num_sequences, num_sites * float(jumps.rate) / 2)
    return GenealogyMoves(num_sequences, num_sites, jumps, check_count("max_events", max_events))


def _block_size(num_sequences: int, num_sites: int) -> int:
    """Enough lanes to sort by their work, while their alignments, if written out, fit in 256 MB."""
    fitting = 2**28 // ((num_sequences + 16) * num_sites)
    return min(4096, 2 ** max(fitting.bit_length() - 1, 0))
