"""Several populations: their files, the choice among histories, and the pictures of a fit."""

import dataclasses
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxabc
from jaxabc import models
from jaxabc.cli import output
from jaxabc.core.model.model import Model
from jaxabc.core.priors.text import distribution
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import stage_key
from jaxabc.io import readers
from jaxabc.io.readers import formats, text
from jaxabc.models.genetics.structure.design import Design, is_common
from jaxabc.models.genetics.structure.summary import Summary
from jaxabc.models.genetics.structure.template import Template

OPTIONS = ("history", "marker", "members", "deme")
_MOST_SNPS, _PREDICTED, _MOST_DRAWN, _MOST_PANELS = 2000, 200, 40, 20


def reader_for(options: Namespace) -> tuple[str, Any, tuple[str, ...]]:
    """The usual marker of FILE, its reader, and the options that the reader takes."""
    head = text.read_bytes(options.file, 2**16)
    is_sheet = head.startswith((b"PK", b"\xd0\xcf"))
    content = "" if is_sheet else text.decode(head, options.file, [])
    kind = formats.identify(content)
    if kind == "VCF":
        return "snps", readers.read_vcf, ("members", "populations")
    if kind == "dadi spectrum" or Path(options.file).suffix in (".fs", ".sfs"):
        return "loci", readers.read_spectrum, ("populations",)
    if options.marker == "sequences" or kind in ("NEXUS", "FASTA", "PHYLIP", "MEGA", "Clustal"):
        return "sequences", readers.read_alignment, ("populations",)
    taken = ("columns", "count_column", "populations", "repeat_length", "ploidy", "sheet")
    return "microsatellites", readers.read_microsatellites, taken


def priors(options: Namespace, history: str) -> dict[str, Any]:
    """Those of the command line. With several histories, each takes the ones that it names."""
    found = {name: distribution(name, x) if "(" in x else x for name, x in options.prior}
    if len(options.history) == 1:
        return found
    names = {each: Template.read(each).names for each in options.history}
    others = set().union(*names.values()) - names[history] - {"mu"}
    return {name: x for name, x in found.items() if name not in others}


def thinned(sites: readers.Sites, arguments: dict[str, Any], seed: int) -> readers.Sites:
    """A random share of very many SNPs, since each is drawn in every simulation."""
    derived, called = sites.derived.sum(axis=1), sites.called.sum(axis=1)
    threshold = arguments.get("minor_allele_frequency", 0)
    weights = sites.weights * is_common(derived, called, threshold)
    wanted = int(arguments.get("num_loci") or _MOST_SNPS)
    if weights.sum() <= wanted:
        return sites
    output.say(
        "note",
        f"Fitting {wanted:,} of the {weights.sum():,.0f} SNPs, drawn at random, as unlinked. "
        "--set num_loci= chooses how many.",
    )
    rng = np.random.default_rng(seed)
    if (weights % 1).any():
        return dataclasses.replace(
            sites, weights=1.0 * rng.multinomial(wanted, weights / weights.sum())
        )
    return dataclasses.replace(
        sites, weights=1.0 * rng.multivariate_hypergeometric(weights.astype(int), wanted)
    )


def choose(
    rivals: Mapping[str, Model], observed: np.ndarray, budget: float, options: Namespace
) -> dict[str, Any]:
    """Tell the histories apart by a classifier, and report it."""
    classifier = jaxabc.learn_classifier(
        stage_key(jax.random.key(options.seed), 1),
        rivals,
        num_simulations=max(budget // len(rivals), 500),
        batch_size=options.batch_size,
        devices=options.devices,
        progress=not options.quiet,
    )
    shares = classifier.probabilities(observed)
    best = max(shares, key=shares.__getitem__)
    if not options.json:
        print(f"{classifier}\n\nProbability of each history")
        width = max(map(len, shares))
        print("\n".join(f"  {name:{width}}  {share:.3f}" for name, share in shares.items()))
        print(f"\nThe parameters of {best}:", flush=True)
    return {"history": best, "probabilities": shares, "error_rate": classifier.error_rate}


def describe(model: Model) -> str:
    """Which deme each sample is from."""
    simulator: Any = model.simulator
    names = [deme.name for deme in simulator.history.demes]
    return "; ".join(
        f"{names[x.deme]} has {x.copies} gene copies of {x.name}" for x in simulator.samples
    )


def draw(posterior: Posterior, model: Model, data: Any, options: Namespace) -> None:
    """Beside the marginals: the history at the posterior's median, and the data against the fit."""
    path, key = Path(options.plot), stage_key(jax.random.key(options.seed), 2)
    figures = {"history": jaxabc.plots.demography(_median_history(posterior, model))}
    design: Design = model.simulator.design  # type: ignore[attr-defined]
    if design.marker == "loci" and data is not None and len(design.names) <= 3:
        shown = tuple(min(size, _MOST_DRAWN) for size in design.projection)
        summary = Summary(dataclasses.replace(design, projection=shown), ("spectrum",))
        other = model.replace(summary=summary)
        check = jaxabc.checks.posterior_predictive(
            key, posterior, model=other, observed=other.summarize(data), num_simulations=_PREDICTED
        )
        both = (np.reshape(x, np.add(shown, 1)) for x in (check.observed, check.simulated.mean(0)))
        figures["data"] = jaxabc.plots.spectrum(*both, names=design.names)  # type: ignore[misc]
    else:
        check = jaxabc.checks.posterior_predictive(key, posterior, model=model, num_simulations=500)
        worst = np.sort(np.argsort(check.p_values, kind="stable")[:_MOST_PANELS])
        figures["data"] = jaxabc.plots.predictive(check, names=[check.names[i] for i in worst])
    for name, figure in figures.items():
        output.save_figure(figure, path.with_stem(f"{path.stem}-{name}"))
    output.say(
        "note", f"Also drew {path.stem}-history{path.suffix} and {path.stem}-data{path.suffix}."
    )


def _median_history(posterior: Posterior, model: Model) -> Any:
    medians = {name: float(posterior.quantile(name, 0.5)) for name in model.parameter_names}
    try:
        return models.history_at(model, medians)
    except ValueError:  # The medians are in an impossible order: take the nearest draw.
        gaps = sum(
            ((posterior.samples[n] - x) / (posterior.std(n) + 1e-30)) ** 2
            for n, x in medians.items()
        )
        return models.history_at(model, {n: posterior.samples[n][np.argmin(gaps)] for n in medians})
