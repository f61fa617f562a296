"""Several populations, with splits, admixture and migration."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxabc.core.arguments import check_choice, check_count, suggest
from jaxabc.core.formulas import Formula
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import as_prior, draws_of
from jaxabc.core.priors.restricted import restricted
from jaxabc.core.priors.text import distribution
from jaxabc.core.status import ModelError, warn
from jaxabc.core.types import ArrayLike, Params, PathLike, PriorLike
from jaxabc.core.words import listing
from jaxabc.models.arguments import positive
from jaxabc.models.genetics.dna.substitution import f84
from jaxabc.models.genetics.structure import design as designs
from jaxabc.models.genetics.structure import observed
from jaxabc.models.genetics.structure.history import History, Sample
from jaxabc.models.genetics.structure.simulator import Populations
from jaxabc.models.genetics.structure.summary import Summary
from jaxabc.models.genetics.structure.template import Template, quantity

_MOST_PLACES = 250


def populations(
    history: PathLike | Mapping[str, Any],
    samples: Any,
    *,
    marker: str,
    num_loci: int | None = None,
    prior: PriorLike | None = None,
    summaries: str | Sequence[str] | None = None,
    missing: ArrayLike | None = None,
    minor_allele_frequency: float = 0.0,
    folded: bool = False,
    projection: int | Sequence[int] | Mapping[str, int] | None = None,
    sample_demes: Mapping[str, str] | None = None,
    sample_times: Mapping[str, float | str] | None = None,
    ploidy: float = 2,
    num_sites: int | None = None,
    base_frequencies: ArrayLike | None = None,
    kappa: float | str = 2.0,
) -> Model:
    """Independent loci, without recombination, under the coalescent in a Demes history.

    A draw that puts events in an impossible order is outside the prior. docs/populations.md has the
    units, the summaries and the forms of the data.

    Args:
        history: A Demes YAML file or dict, in which a number may be a parameter's name or
            arithmetic on names. Or a ready one: "isolation", "isolation_with_migration",
            "secondary_contact" or "admixture", whose demes are the samples in order.
        samples: The gene copies from each deme, by name. Or the data, from a reader: their
            populations, sizes and missing genotypes are then copied.
        marker: "snps" (one mutation on each tree), "loci" (infinite sites), "microsatellites"
            (single steps) or "sequences" (F84). All but the first need a parameter `mu`, the rate
            of mutation in a generation: for a whole locus, or for one site of a sequence. With
            a parameter `mu_spread`, loci differ: it is the sd of the logs of their rates.
        num_loci: How many; by default as many as the data have.
        prior: A distribution for each name, or a number to fix it. They are added to those that
            the history gives under `priors`. A prior object takes the place of them all.
        summaries: Names of statistics, "spectrum" or "binned_spectrum"; by default the marker's.
        missing: Which genotypes are not scored, as booleans of shape (gene copies, loci).
        minor_allele_frequency: A SNP that is rarer over all samples is drawn again. For "loci",
            such a site is left out.
        folded: Whether the spectrum counts the minor allele rather than the derived one.
        projection: The smaller samples that the spectrum is projected to.
        sample_demes: The deme of each sample that is not named after one.
        sample_times: When a sample was taken, if not at its deme's end: a number or a formula.
        ploidy: The gene copies for each individual of a deme's size; 0.5 for mitochondria.
        num_sites, base_frequencies: For sequences, their length and the shares of A, G, C and T.
        kappa: For sequences, as for `f84`: a number or a formula.

    Returns:
        The model. `model.summarize` takes what a reader gives, or an array.

    References:
        Gower et al. (2022) for Demes; Cornuet et al. (2014) for the SNPs and their summaries.

    Examples:
        >>> history = {"demes": [
        ...     {"name": "old", "epochs": [{"start_size": "N", "end_time": "split"}]},
        ...     {"name": "east", "ancestors": ["old"], "epochs": [{"start_size": "N"}]},
        ...     {"name": "west", "ancestors": ["old"], "epochs": [{"start_size": "N / 10"}]},
        ... ]}
        >>> model = jaxabc.models.populations(
        ...     history, {"east": 20, "west": 20}, marker="snps", num_loci=100,
        ...     prior={"N": 5000, "split": dist.Uniform(10, 2000)}, summaries=["fst"],
        ... )
        >>> model.parameter_names, model.summary_names
        (('split',), ('fst[east,west]',))
    """
    marker, template = check_choice("marker", marker, designs.MARKERS), Template.read(history)
    given, constants = _prior(template, prior, marker)
    draws = draws_of(given.sample)
    known = [*draws, *constants]
    if marker != "snps" and "mu" not in known:
        raise ModelError(f"The marker {marker!r} needs `mu`, the rate of mutation, in the prior.")
    for name in (name for name, x in draws.items() if x.ndim > 1):
        raise ModelError(f"Each parameter of a history must be one number, and {name!r} is not.")
    template = template.parsed(known)
    resolved = History.of(template, _rows(draws, constants))
    data = samples if observed.is_labelled(samples) else None
    if data is None and not isinstance(samples, Mapping):
        raise TypeError("samples must map demes to gene copies, or be data that have populations.")
    sizes = samples if data is None else observed.sample_sizes(data)
    taken = _samples(template, resolved, sizes, sample_demes or {}, sample_times or {}, known, data)
    if not 0 <= minor_allele_frequency < 0.5 or (
        minor_allele_frequency and marker not in ("snps", "loci")
    ):
        raise ValueError("minor_allele_frequency is for snps and loci, and must be below 0.5.")
    if marker == "sequences" and data is not None and not observed.is_sites(data):
        num_sites = num_sites or data.values.shape[1]
        if base_frequencies is None:
            base_frequencies = np.bincount(data.values.ravel().astype(int), minlength=4)[:4] + 1.0
            base_frequencies /= base_frequencies.sum()
    design = designs.Design(
        marker,
        tuple(x.name for x in taken),
        designs.check_samples({x.name: x.copies for x in taken}),
        np.zeros((0, 0), bool),
        float(minor_allele_frequency),
        check_count("num_sites", num_sites) if marker == "sequences" else 1,
        np.asarray(
            f84([0.25] * 4 if base_frequencies is None else base_frequencies, 0).frequencies
        ),
        (),
        bool(folded),
    )
    loci = None if num_loci is None and data is not None else check_count("num_loci", num_loci)
    if data is not None and missing is None:
        missing = observed.pattern(design, data, loci)
    absent = designs.check_missing(missing, design.copies, loci or np.shape(missing)[-1])  # type: ignore[arg-type]
    design = dataclasses.replace(design, absent=absent)
    design = dataclasses.replace(
        design, projection=designs.check_projection(projection, design.names, design.called)
    )
    designs.check_threshold(design)
    simulator = Populations(
        template,
        resolved,
        taken,
        design,
        constants,
        float(positive("ploidy", ploidy)),
        quantity(kappa, known, "kappa"),
    )
    _warn_of_unused(simulator, list(draws), isinstance(given, Mapping))
    return Model(
        restricted(given, simulator.allows, "make a history that can happen"),
        simulator,
        Summary.of(design, summaries),
        cpu_batch_size=int(np.clip(2**19 // (absent.size * -(-design.num_sites // 16)), 2, 256)),
    )


def history_at(model: Model, params: Params) -> Any:
    """A model's history for some values of its parameters, to draw, save or give to msprime.

    Args:
        model: One made by `populations`.
        params: A number for each parameter.

    Returns:
        A `demes.Graph`.

    Examples:
        >>> samples = {"A": 4, "B": 4}
        >>> model = jaxabc.models.populations("isolation", samples, marker="snps", num_loci=10)
        >>> graph = jaxabc.models.history_at(model, dict.fromkeys(model.parameter_names, 500))
        >>> graph["A"].start_time
        500.0
    """
    if not isinstance(simulator := model.simulator, Populations):
        raise TypeError("history_at needs a model that models.populations made.")
    values = {name: float(params[name]) for name in model.parameter_names}
    graph = simulator.template.graph(values | dict(simulator.constants))
    renamed = {graph.demes[x.deme].name: x.name for x in simulator.samples}
    is_safe = all(
        name.isidentifier() and (name in renamed or name not in graph) for name in renamed.values()
    )
    return graph.rename_demes(renamed) if simulator.template.is_ready and is_safe else graph


def _prior(template: Template, prior: Any, marker: str) -> tuple[Any, dict[str, float]]:
    """The distributions, and the names that are fixed."""
    written = dict(template.priors)
    if template.is_ready and marker == "microsatellites":
        written |= {"mu": dist.LogUniform(1e-4, 1e-3), "mu_spread": dist.Uniform(0, 2.5)}
    if prior is not None and not isinstance(prior, Mapping):
        return as_prior(prior), {}
    entries, constants = {}, {}
    for name, entry in (written | dict(prior or {})).items():
        if isinstance(entry, numbers.Real | str) and "(" not in str(entry):
            constants[name] = float(quantity(entry, (), f"The prior of {name}"))  # type: ignore[arg-type]
        else:
            entries[name] = distribution(name, entry) if isinstance(entry, str) else entry
    # With nothing to infer, the model can still be simulated.
    fixed = {name: dist.Delta(value) for name, value in constants.items()}
    found = as_prior(entries or fixed or {"unused": dist.Delta(0.0)})
    found.check()
    return found, constants


def _rows(draws: Mapping[str, np.ndarray], constants: Mapping[str, float]) -> Iterator[Any]:
    for row in zip(*draws.values(), strict=True):
        yield dict(zip(draws, map(float, row), strict=True)) | dict(constants)


def _samples(
    template: Template,
    history: History,
    sizes: Mapping[str, int],
    demes: Mapping[str, str],
    times: Mapping[str, float | str],
    known: Sequence[str],
    data: Any,
) -> tuple[Sample, ...]:
    names = [deme.name for deme in history.demes]
    for name in (demes.keys() | times.keys()) - sizes.keys():
        raise ModelError(f"There is no sample {name!r}. {suggest(name, sizes)}")
    is_unnamed = data is not None and all(map(str.isdecimal, sizes))
    if (template.is_ready or is_unnamed) and not set(sizes) <= {*names, *demes}:
        living = [x.name for x in history.demes if x.end_time == 0 and x.name not in demes.values()]
        free = [name for name in sizes if name not in demes]
        if len(free) != len(living):
            raise ModelError(
                f"{template.title} has {len(living) + len(demes)} populations today, but there are "
                f"{len(sizes)} samples: {listing(sizes, 30)}. Choose some with the reader's "
                "populations option (--populations), or place them with sample_demes (--deme)."
            )
        demes = dict(zip(free, living, strict=True)) | dict(demes)
        if not template.is_ready:
            pairs = listing(f"{name} as {deme}" for name, deme in demes.items())
            warn(f"The data do not name their populations, so they are taken in order: {pairs}.")
    homes = {name: demes.get(name, name) for name in sizes}
    strays = [name for name, deme in homes.items() if deme not in names]
    for name in strays:
        if data is None or name in demes or len(strays) == len(sizes):
            raise ModelError(
                f"{template.title} has no deme {homes[name]!r}. {suggest(homes[name], names)} "
                "sample_demes (--deme) gives a population a deme of another name."
            )
    if strays:
        warn(f"Left out the populations that are no deme of the history: {listing(strays)}.")
    if len(names) + len(sizes) > _MOST_PLACES:
        raise ModelError(f"There can be at most {_MOST_PLACES} demes and samples in all.")
    found = []
    for name in (name for name in sizes if name not in strays):
        deme = names.index(homes[name])
        time = history.demes[deme].end_time
        if name in times:
            time = quantity(times[name], known, f"The time of sample {name}")
        found.append(Sample(name, check_count(f"samples[{name!r}]", sizes[name]), deme, time))
    return tuple(found)


def _warn_of_unused(simulator: Populations, names: list[str], is_dict: bool) -> None:
    """A prior that nothing reads is usually a misspelt one."""
    formulas = [simulator.kappa, *(sample.time for sample in simulator.samples)]
    simulator.template.mapped(lambda _, quantity: formulas.append(quantity))
    used = {name for x in formulas if isinstance(x, Formula) for name in x.names}
    used |= {"unused"} if simulator.design.marker == "snps" else {"unused", "mu", "mu_spread"}
    if is_dict and (
        idle := [x for x in dict.fromkeys([*names, *simulator.constants]) if x not in used]
    ):
        names = sorted(used - {"unused"})
        warn(f"Nothing in the model depends on {listing(idle)}. It uses {listing(names)}.")
