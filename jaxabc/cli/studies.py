"""From MODEL and FILE to a model, its data, and the way to fit it by default."""

import dataclasses
import functools
import importlib.util
import inspect
import itertools
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist

import jaxabc
from jaxabc import models
from jaxabc.cli import networks, populations, values
from jaxabc.cli.output import say
from jaxabc.core.arguments import suggest
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import replace_prior
from jaxabc.core.priors.text import distribution
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.status import JaxabcWarning
from jaxabc.core.words import listing
from jaxabc.io import readers
from jaxabc.io.readers import sheet, text
from jaxabc.models.genetics.structure.template import READY

_READING_OPTIONS = ("columns", "count_column", "populations", "repeat_length", "ploidy", "sheet")
_SAFETY_SECONDS = 90
# The rate of the quickest base to change, over the mean: it is about 3 in mitochondrial DNA. Only
# a long sequence, in which that rate times the sites passes the second number, is held to it.
_FASTEST_BASE, _FASTEST_SEQUENCE = 10, 100_000


@dataclasses.dataclass
class Study:
    """A model and what it is to be fitted to.

    Attributes:
        make, arguments: The model is `make(**arguments)`.
        data: From a file, or None.
        observed: The summaries to use when there are no data.
        description: What the data or the observation are.
        facts: The sizes of the data, by name.
        distance: The default for every sampler.
        sampler, tuned: The default sampler, and its own default options.
        made_for: The human data that the model's defaults suit, if these data are a user's own.
        labels: What to print for elements of the parameters.
    """

    make: Callable[..., Model]
    arguments: dict[str, Any]
    description: str
    data: Any = None
    observed: Any = None
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    distance: str | None = None
    sampler: str = "smc"
    tuned: dict[str, Any] = dataclasses.field(default_factory=dict)
    made_for: str | None = None
    labels: dict[str, str] = dataclasses.field(default_factory=dict)

    def sampler_named(self, name: str) -> Callable[..., Posterior]:
        """A function of `(key, model, observed)` and the sampler's options."""
        if name == "particles":
            if self.make is not models.reactions or self.data is None:
                raise ValueError("--sampler particles needs the reactions model and its counts.")

            @functools.wraps(jaxabc.mcmc)
            def by_filter(key: Any, model: Model, _: Any, **options: Any) -> Posterior:
                estimate = models.reaction_likelihood(model, self.data)
                defaults: dict[str, Any] = {"num_samples": 400, "max_simulations": 20_000}
                return jaxabc.mcmc(
                    key, model.prior, None, likelihood=estimate, **defaults | options
                )

            return by_filter
        if name != "gibbs":
            return getattr(jaxabc, name)
        if self.make is not models.simplex or self.data is None:
            raise ValueError("--sampler gibbs needs the simplex model and its rows, in FILE.")
        if "transformation" in self.arguments:
            raise ValueError("--sampler gibbs holds only for the projection, not a transformation.")

        def gibbs(
            key: Any,
            model: Model,
            _: Any,
            *,
            num_samples: int = 4000,
            num_chains: int = 8,
            **__: Any,
        ) -> Posterior:
            sizes = {"num_samples": num_samples, "num_chains": num_chains}
            return models.simplex_gibbs(key, self.data, prior=model.prior, **sizes)

        return gibbs

    @property
    def can_augment(self) -> bool:
        """Whether the model can give Markov samplers a latent state to move."""
        return self.make is models.sequences and "demography" not in self.arguments


def find_study(options: Namespace) -> Study:
    builtin = {"sequences": _sequences, "microsatellites": _microsatellites, "simplex": _simplex}
    builtin |= {"reactions": _reactions, "populations": _populations}
    for name in populations.OPTIONS if options.model != "populations" else ():
        if getattr(options, name):
            raise ValueError(f"--{name} belongs to the model 'populations'.")
    if options.network and options.model != "reactions":
        raise ValueError("--network belongs to the model 'reactions'.")
    arguments = {name.replace("-", "_"): values.literal(value) for name, value in options.set}
    if options.summaries:
        arguments["summaries"] = options.summaries
    if isinstance(arguments.get("summaries"), str):
        arguments["summaries"] = tuple(name.strip() for name in arguments["summaries"].split(","))
    if options.demography:
        arguments["demography"] = options.demography
    if options.file is None:
        allowed = ("sheet",) if getattr(options, "params", None) else ()
        _refuse_reading_options(options, allowed, "without FILE")
    if options.model in builtin:
        return builtin[options.model](options, arguments)
    if ":" in options.model or options.model.endswith(".py"):
        return _own(options, arguments)
    raise ValueError(
        f"Unknown model {options.model!r}. {suggest(options.model, [*builtin, 'file.py:name'])}"
    )


def build_model(study: Study, options: Namespace) -> Model:
    """The study's model, with the priors of the command line."""
    accepted = inspect.signature(study.make).parameters
    open_ended = any(parameter.kind == parameter.VAR_KEYWORD for parameter in accepted.values())
    for name in study.arguments.keys() - accepted.keys() if not open_ended else ():
        hint = suggest(name, accepted) if accepted else "It takes none."
        raise ValueError(f"{options.model} has no argument {name!r}. {hint}")
    model = study.make(**study.arguments)
    if not isinstance(model, Model):
        raise TypeError(f"{options.model} gives a {type(model).__name__}, not a jaxabc.Model.")
    if study.made_for and options.command != "summarize":
        _note_human_defaults(study, model, options)
    if not options.prior or study.make is models.populations:
        return model
    priors = {name: distribution(name, value) for name, value in options.prior}
    if isinstance(model.prior, Mapping):
        replace_prior(model.prior, priors)  # Refuses a misspelt name.
        priors = {name: _shaped_like(prior, model.prior[name]) for name, prior in priors.items()}
    if "prior" in accepted:
        merged = {**study.arguments.get("prior", {}), **priors}
        return study.make(**study.arguments | {"prior": merged})
    if not isinstance(model.prior, Mapping):
        raise ValueError("--prior needs a model whose prior is a dict of distributions.")
    return model.replace(prior=replace_prior(model.prior, priors))


def _note_human_defaults(study: Study, model: Model, options: Namespace) -> None:
    kept = [name for name in model.prior if name not in dict(options.prior)]
    defaults = [f"the prior of {listing(kept)} (--prior)"] if kept else []
    if study.make is models.sequences and "kappa" not in study.arguments:
        defaults.append("kappa (--set)")
    if defaults:
        say(
            "note",
            f"These defaults were made for {study.made_for}: {' and '.join(defaults)}. "
            "For other organisms or markers, set your own.",
        )


def _shaped_like(prior: Any, default: Any) -> Any:
    """One distribution may stand for every element of a vector."""
    shape = default.shape() if isinstance(default, dist.Distribution) else ()
    return prior.expand(shape) if shape and not prior.shape() else prior


def _refuse_reading_options(options: Namespace, allowed: tuple[str, ...], where: str) -> None:
    for name in _READING_OPTIONS:
        if name not in allowed and getattr(options, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} has no meaning {where}.")


def _read(
    reader: Callable[..., readers.Dataset], options: Namespace, *names: str
) -> readers.Dataset:
    _refuse_reading_options(options, names, "for this kind of file")
    keywords = {name.removesuffix("_column"): getattr(options, name) for name in names}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxabcWarning)
        dataset = reader(options.file, **keywords)
    for note in dataset.notes:
        if not (options.model == "populations" and note.startswith("Pooled")):
            say("note", note)
    return dataset


def _sized(arguments: dict[str, Any], **sizes: Any) -> dict[str, Any]:
    for name in sizes.keys() & arguments.keys():
        raise ValueError(f"{name} comes from the file, so it cannot be set.")
    return arguments | sizes


def _sequences(options: Namespace, arguments: dict[str, Any]) -> Study:
    if options.file is not None:
        return _alignment(options, arguments)
    published = models.observations.SEQUENCES
    names = arguments.get("summaries", tuple(published))
    study = Study(models.sequences, arguments, "the Nuu-Chah-Nulth sample of 63 sequences")
    if set(names) <= set(published) and not {"num_sequences", "num_sites"} & set(arguments):
        study.observed = {name: published[name] for name in names}
    if set(names) <= set(published):
        study.distance = "chebyshev"
    if names == ("variable_sites",):
        study.sampler, study.tuned = "rejection", {"epsilon": 2}
    elif study.observed and study.can_augment:
        study.sampler, study.tuned = "mcmc", {"epsilon": 2, "num_samples": 1024}
    return study


def _alignment(options: Namespace, arguments: dict[str, Any]) -> Study:
    bases = _read(readers.read_alignment, options, "populations").values
    count, length = bases.shape
    defaults: dict[str, Any] = {}
    if "base_frequencies" not in arguments:
        defaults["base_frequencies"] = _base_frequencies(bases, arguments, options)
    if "demography" not in arguments:
        watterson = (bases != bases[0]).any(axis=0).mean() / np.sum(1 / np.arange(1, count))
        defaults["prior"] = {"theta": dist.Uniform(0.0, max(0.1, round(6 * float(watterson), 2)))}
    facts = {"num_sequences": count, "num_sites": length}
    return Study(
        models.sequences,
        defaults | _sized(arguments, **facts),
        f"{count:,} sequences of {length:,} sites",
        data=bases,
        facts=facts,
        tuned={"max_simulations": 500_000, "max_seconds": _SAFETY_SECONDS},
        made_for="human mitochondrial DNA",
    )


def _base_frequencies(
    bases: np.ndarray, arguments: dict[str, Any], options: Namespace
) -> tuple[float, ...]:
    """The alignment's, moved toward equal ones if one simulation would otherwise take minutes.

    Where one base is nearly all, the others change far faster than the mean, and the simulator
    draws its events at their rate.
    """
    # One more of each base keeps every frequency above zero.
    found = (np.array([np.count_nonzero(bases == b) for b in range(4)]) + 1) / (bases.size + 4)
    kappa = arguments.get("kappa", inspect.signature(models.sequences).parameters["kappa"].default)
    fastest = max(_FASTEST_BASE, _FASTEST_SEQUENCE / bases.shape[1])
    for evenness in (0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 1):
        frequencies = found + evenness * (0.25 - found)
        if models.f84(frequencies, kappa).rates.sum(1).max() <= fastest:
            break
    if evenness and options.command != "summarize":
        say(
            "note",
            f"{found.max():.2%} of the bases are {'AGCT'[found.argmax()]}, which is too slow to "
            f"simulate at this length. The model's shares of A, G, C and T are "
            f"{', '.join(f'{share:.3g}' for share in frequencies)}; to choose them, use --set "
            "base_frequencies=.",
        )
    return tuple(frequencies.tolist())


def _microsatellites(options: Namespace, arguments: dict[str, Any]) -> Study:
    if options.file is None:
        study = Study(models.microsatellites, arguments, "the Y chromosomes of 445 men")
        if not {"num_individuals", "num_loci", "linked"} & set(arguments):
            study.observed = models.observations.MICROSATELLITES
            study.distance, study.tuned = "relative", {"epsilon": 0.1}
        return study
    reader = functools.partial(readers.read_microsatellites, linked=arguments.get("linked") or None)
    dataset = _read(reader, options, *_READING_OPTIONS)
    if not dataset.linked:
        missing = np.isnan(dataset.values)
        arguments = {"demography": "constant", "linked": False} | arguments
        arguments["missing"] = missing if missing.any() else None
    count, loci = dataset.values.shape
    facts = {"num_individuals": count, "num_loci": loci}
    linked = arguments.get("linked", True)
    return Study(
        models.microsatellites,
        _sized(arguments, **facts),
        f"{count:,} {'haplotypes' if linked else 'gene copies'} at {loci} "
        f"{'linked' if linked else 'unlinked'} loci",
        data=dataset.values,
        facts=facts,
        # A distance that rescales itself would chase whichever summary the model cannot fit.
        distance="relative" if not linked and np.nanvar(dataset.values, axis=0).any() else None,
        tuned={"max_simulations": 250_000 if linked else 40_000, "max_seconds": _SAFETY_SECONDS},
        made_for="human Y chromosomes",
    )


def _simplex(options: Namespace, arguments: dict[str, Any]) -> Study:
    study = Study(models.simplex, arguments, "", sampler="infer")
    study.tuned = {"max_simulations": 300_000}
    if options.file is not None:
        dataset = _read(readers.read_compositions, options, "columns", "sheet")
        study.data, count = dataset.values, len(dataset.values)
        study.facts = {"num_observations": count, "num_parts": len(dataset.columns)}
        study.arguments = _sized(arguments, **study.facts)
        if (
            dataset.values.size > 20_000
        ):  # With a limit, infer follows the clock and not the seed alone.
            study.tuned["max_seconds"] = _SAFETY_SECONDS
        study.description = f"{count:,} compositions of {listing(dataset.columns)}"
        study.labels = _part_labels(dataset.columns)
    elif options.command == "run" and not {"num_parts", "num_observations"} & set(arguments):
        study.data = models.simplex_example("3b")
        study.description = (
            "200 rows simulated like the paper's set 3b (its real data are not public)"
        )
    return study


def _reactions(options: Namespace, arguments: dict[str, Any]) -> Study:
    if not options.network:
        raise ValueError("Give the file of reactions: jaxabc run reactions FILE --network sir.txt.")
    notes: list[str] = []
    found = networks.read_network(options.network, notes)
    found["prior"] |= {name: distribution(name, text) for name, text in options.prior}
    study = Study(models.reactions, found | arguments, "", sampler="infer")
    if options.file is not None:
        _refuse_reading_options(options, ("sheet",), "for reactions")
        times, study.data = networks.read_counts(
            options.file, found["initial"], notes, options.sheet
        )
        study.arguments = _sized(study.arguments, times=times, observe=list(study.data))
        places = {name: np.flatnonzero(~np.isnan(x)) for name, x in study.data.items()}
        if any(len(known) < len(times) for known in places.values()):
            notes.append("The empty cells were left out.")
            study.arguments["summary"] = lambda data: {n: data[n][i] for n, i in places.items()}
        study.description = f"{listing(study.data)} at {len(times):,} times"
    elif "times" not in arguments:
        raise ValueError("Give a table of times and counts as FILE, or --set times=1,2,3.")
    for note in notes:
        say("note", note)
    return study


def _populations(options: Namespace, arguments: dict[str, Any]) -> Study:
    if not options.history:
        raise ValueError(f"Give --history: a Demes file, or one of {listing(READY)}.")
    if len(options.history) > 1 and (options.command != "run" or options.table):
        raise ValueError("Only 'jaxabc run' compares several histories, and without --table.")
    history, marker = options.history[0], options.marker
    given = {"history": history, "prior": populations.priors(options, history)}
    given |= {"sample_demes": dict(options.deme)} if options.deme else {}
    study = Study(models.populations, given | arguments, "", sampler="infer")
    study.tuned = {"max_simulations": 60_000}
    if options.file is None:
        if "samples" not in arguments or not marker:
            raise ValueError(
                "Give FILE; or --marker, --set num_loci= and --set \"samples={'A': 20}\"."
            )
    else:
        usual, reader, taken = populations.reader_for(options)
        if bool(options.members) != ("members" in taken):
            raise ValueError("A VCF, and no other file, needs --members: each sample's population.")
        data: Any = _read(reader, options, *taken)
        if not data.populations:
            raise ValueError(f"{options.file} does not say which population each sample is from.")
        marker = marker or usual
        if isinstance(data, readers.Sites):
            known = data.weights[data.polarised].sum() / data.weights.sum()
            if marker == "loci" and known < 0.9 and "folded" not in arguments:
                say("note", "Many sites have no known ancestral allele, so the spectrum is folded.")
                study.arguments["folded"] = True
            if marker == "loci" and "num_loci" not in arguments:
                raise ValueError(
                    "Say how many independent regions the sites lie in, as in --set num_loci=200; "
                    "or, if they are unlinked, give --marker snps."
                )
            seed = getattr(options, "seed", 0)
            data = populations.thinned(data, arguments, seed) if marker == "snps" else data
        study.data, study.arguments = data, _sized(study.arguments, samples=data)
        study.description = f"{marker} of {listing(dict.fromkeys(data.populations))}"
    study.arguments["marker"] = marker
    return study


def with_history(study: Study, options: Namespace, history: str) -> Study:
    """The same data, under another of the histories."""
    changes = {"history": history, "prior": populations.priors(options, history)}
    return dataclasses.replace(study, arguments=study.arguments | changes)


def _part_labels(parts: Sequence[str]) -> dict[str, str]:
    """The last part has no parameter of its own: its latent value is 1 minus the others'."""
    pairs = map(",".join, itertools.combinations(parts[:-1], 2))
    named = {"mu": parts[:-1], "log_sigma": parts[:-1], "correlation": list(pairs)}
    return {f"{name}[{i}]": f"{name}[{x}]" for name in named for i, x in enumerate(named[name])}


def _own(options: Namespace, arguments: dict[str, Any]) -> Study:
    path, _, name = options.model.rpartition(":")
    if options.model.endswith(".py"):
        path, name = options.model, "model"
    module = vars(_import(Path(path)))
    if name not in module:
        found = [key for key, value in module.items() if isinstance(value, Model)]
        hint = suggest(name, found) if found else "Define one: model = jaxabc.Model(...)."
        raise ValueError(f"{path} has no model {name!r}. {hint}")
    model = module[name]
    study = Study(model if callable(model) else lambda: model, arguments, f"`observed` in {path}")
    study.observed = module.get("observed")
    if options.file is not None:
        study.data = module["read"](options.file) if "read" in module else _read_array(options)
        study.description = str(options.file)
    return study


def _import(path: Path) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"There is no Python file {path}.")
    spec = importlib.util.spec_from_file_location("jaxabc_user_model", path)
    if spec is None or spec.loader is None:
        raise ValueError(f"{path} is not a Python file. Write MODEL as file.py:name.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # For the modules beside it.
    try:
        spec.loader.exec_module(module)
    except SyntaxError as error:
        raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}.") from None
    return module


def _read_array(options: Namespace) -> np.ndarray:
    """The data for a user's own model: a .npy file, or a table. One row or column is a vector."""
    _refuse_reading_options(options, ("columns", "sheet"), "for your own model")
    if text.read_bytes(options.file, 6) == b"\x93NUMPY":
        return np.load(options.file, allow_pickle=False)
    notes: list[str] = []
    table = sheet.read_sheet(options.file, notes, options.sheet)
    if options.columns is None:
        columns = [column for column in table.numeric if table.names[column]]
    else:
        columns = table.choose(options.columns)
    table.note_reading({"the data": columns}, notes)
    for note in notes:
        say("note", note)
    array = table.numbers(columns)
    return array.ravel() if 1 in array.shape else array
