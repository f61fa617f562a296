"""The commands. Each takes the parsed options and gives the exit status."""

import inspect
import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxabc
from jaxabc.cli import output, populations, values
from jaxabc.cli.studies import Study, build_model, find_study, with_history
from jaxabc.core.arguments import check_choice, suggest
from jaxabc.core.data.vectors import check_observed, element_names
from jaxabc.core.model.model import Model, data_shapes
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.status import Status
from jaxabc.core.tables.table import Table
from jaxabc.core.words import listing
from jaxabc.distances import NAMES
from jaxabc.engine.sweeps import check_made_by
from jaxabc.io import archive

INTERRUPTED = 130
_BUDGETS = ("max_simulations", "max_seconds")
_SAMPLER_OPTIONS = (
    *("epsilon", "distance", "kernel", "num_samples", *_BUDGETS),
    *("method", "num_chains", "checkpoint", "batch_size", "devices"),
)


def check_device(options: Namespace) -> int:
    from jaxabc.cli import device  # It builds its problems on import, which takes a moment.

    return device.check_all(options)


def run(options: Namespace) -> int:
    started = time.monotonic()
    output.check_destinations(options, [options.file, options.checkpoint])
    study = find_study(options)
    sampler, settings = _choose_sampler(study, options)
    if study.can_augment and (sampler == "mcmc" or options.method == "moves"):
        study.arguments.setdefault("augmented", True)
    model = build_model(study, options)
    observed = _observation(study, model, options)
    choice = {}
    if len(options.history or ()) > 1:
        rivals = {
            x: build_model(with_history(study, options, x), options) for x in options.history[1:]
        }
        rivals = {options.history[0]: model, **rivals}
        choice = populations.choose(
            rivals, observed, settings.get("max_simulations", 60_000), options
        )
        model = rivals[choice["history"]]
    _announce(study, model, observed, sampler, settings, options)
    if "distance" in settings:
        settings["distance"] = _distance(settings["distance"])
    if "max_seconds" in settings:  # Reading and summarising count, but leave half for the run.
        limit = settings["max_seconds"]
        settings["max_seconds"] = max(limit - (time.monotonic() - started), limit / 2)
    adjusts = options.adjust not in (None, "none")
    with warnings.catch_warnings():
        if adjusts:  # That is for the adjusted result's own verdict to say.
            warnings.filterwarnings("ignore", "The posterior (was|is) still")
        if options.table:
            table = _load_table(options.table, model)
            posterior = table.reject(observed, **settings).replace(model=model)
        else:
            posterior = study.sampler_named(sampler)(
                jax.random.key(options.seed),
                model,
                observed,
                **settings,
                progress=not options.quiet,
            )
    if adjusts:
        posterior = jaxabc.adjust(posterior, options.adjust)
    posterior = posterior.replace(info=posterior.info.replace(labels=tuple(study.labels.items())))
    more = {"model": options.model, "seed": options.seed, "seconds": time.monotonic() - started}
    output.deliver(posterior, options, more | choice)
    if options.plot and study.make is jaxabc.models.populations:
        populations.draw(posterior, model, study.data, options)
    return INTERRUPTED if posterior.status == Status.INTERRUPTED else 0


def _choose_sampler(study: Study, options: Namespace) -> tuple[str, dict[str, Any]]:
    """The sampler and its options: the user's, over the study's defaults."""
    given = {
        name: vars(options)[name] for name in _SAMPLER_OPTIONS if vars(options)[name] is not None
    }
    if len(given.get("epsilon", ())) == 1:
        given["epsilon"] = given["epsilon"][0]
    sampler = options.sampler or _implied_sampler(study, given, options)
    if options.table and sampler != "rejection":
        raise ValueError("--table can only be used with the rejection sampler.")
    accepted = inspect.signature(
        Table.reject if options.table else study.sampler_named(sampler)
    ).parameters
    for name in given.keys() - accepted.keys():
        where = "--table" if options.table else sampler
        raise ValueError(f"--{name.replace('_', '-')} does not apply to {where}.")
    defaults = {"distance": study.distance} if study.distance else {}
    if sampler == study.sampler and not options.table:
        defaults |= study.tuned
    if "distance" in given and given["distance"] != study.distance:
        defaults.pop("epsilon", None)  # It was on the scale of another distance.
    if given.keys() & set(_BUDGETS):
        defaults = {name: value for name, value in defaults.items() if name not in _BUDGETS}
    return sampler, {name: value for name, value in defaults.items() if name in accepted} | given


def _implied_sampler(study: Study, given: dict[str, Any], options: Namespace) -> str:
    if options.table:
        return "rejection"
    if "num_chains" in given:
        return "mcmc"
    accepted = inspect.signature(getattr(jaxabc, study.sampler)).parameters
    suits = given.keys() <= accepted.keys() and not isinstance(given.get("epsilon"), list)
    return study.sampler if suits else "smc"


def _distance(name: str) -> Any:
    made = {"scaled": jaxabc.distances.scaled, "mahalanobis": jaxabc.distances.mahalanobis}
    return made[name]() if check_choice("distance", name, [*NAMES, *made]) in made else name


def _observation(study: Study, model: Model, options: Namespace) -> np.ndarray:
    observed: Any
    if options.observed is not None:
        if options.file is not None:
            raise ValueError("Give FILE or --observed, not both.")
        observed = values.observation(options.observed)
        study.description = "the given summaries"
    elif study.data is not None:
        observed = _summarize(study, model)
    elif study.observed is not None:
        observed = study.observed
    else:
        raise ValueError(
            f"There is nothing to fit. Give FILE, or --observed with a value for each of: "
            f"{listing(model.summary_names)}."
        )
    if isinstance(observed, list) and len(observed) != len(model.summary_names):
        raise ValueError(
            f"The observation needs a value for each of: {listing(model.summary_names)}."
        )
    return check_observed(observed, model.summary_names)


def _summarize(study: Study, model: Model) -> np.ndarray:
    """The data's summaries. A user's model must simulate data of the same shape."""
    if not study.facts and isinstance(study.data, np.ndarray):
        shapes = data_shapes(model)
        shape: Any = getattr(shapes, "shape", study.data.shape)
        if shape != study.data.shape:
            if np.squeeze(study.data).shape != tuple(size for size in shape if size != 1):
                raise ValueError(
                    f"The data have shape {study.data.shape}, but the simulator gives {shape}."
                )
            study.data = study.data.reshape(shape)
    return np.asarray(model.summarize(study.data))


def _announce(
    study: Study, model: Model, observed: Any, sampler: str, settings: Any, options: Namespace
) -> None:
    if options.quiet:
        return
    pairs = (
        f"{name} {value:.5g}" for name, value in zip(model.summary_names, observed, strict=True)
    )
    output.say("data", f"{study.description}: {listing(pairs)}")
    if study.make is jaxabc.models.populations:
        output.say("demes", populations.describe(model))
    output.say("prior", output.describe_prior(model))
    chosen = (f"--{name.replace('_', '-')} {output.word(x)}" for name, x in settings.items())
    output.say("using", " ".join([f"--sampler {sampler}", *chosen]))
    if study.make is jaxabc.models.simplex and study.data is not None and sampler != "gibbs":
        output.say("note", "--sampler gibbs gives this model's exact posterior, from all the data.")


def _load_table(path: str, model: Model) -> Table:
    table = jaxabc.load(path)
    if not isinstance(table, Table):
        raise ValueError(f"{path} is a posterior; --table takes the folder of a sweep.")
    check_made_by(path, model)
    return table


def summarize(options: Namespace) -> int:
    study = find_study(options)
    model = build_model(study, options)
    summaries = dict(zip(model.summary_names, _summarize(study, model), strict=True))
    output.print_summaries(summaries, study.description, as_json=options.json)
    return 0


def sweep(options: Namespace) -> int:
    if options.num_simulations is None and not (options.params or options.grid):
        raise ValueError("Say how many simulations to make, as in --num-simulations 1e6.")
    model = build_model(find_study(options), options)
    names = (
        "keep_data",
        "rank",
        "world_size",
        "shard_size",
        "max_seconds",
        "batch_size",
        "devices",
    )
    table = jaxabc.sweep(
        jax.random.key(options.seed),
        model,
        options.num_simulations,
        options.out,
        params=_given_params(model, options),
        progress=not options.quiet,
        **{name: getattr(options, name) for name in names},
    )
    output.print_table(table, as_json=options.json)
    return INTERRUPTED if table.status == Status.INTERRUPTED else 0


def _given_params(model: Model, options: Namespace) -> dict[str, np.ndarray] | None:
    """The parameters' arrays, from columns that are named after their elements."""
    if options.grid:
        columns = values.grid(options.grid)
    elif options.params:
        from jaxabc.io.foreign import read_columns  # Imports pyarrow, which is slow to load.

        names, found = read_columns(options.params, None if options.file else options.sheet)
        columns = {names[column]: array for column, array in found.items()}
    else:
        return None
    shapes = {name: spec.shape for name, spec in model.signature().params.items()}
    wanted = [element for name in shapes for element in element_names(name, shapes[name])]
    for name in columns.keys() - set(wanted) if options.grid else ():
        raise ValueError(f"The model has no parameter {name!r}. {suggest(name, wanted)}")
    if missing := [name for name in wanted if name not in columns]:
        raise ValueError(f"Values are needed for every parameter; missing: {listing(missing)}.")
    return {
        name: np.column_stack([columns[e] for e in element_names(name, shape)]).reshape(-1, *shape)
        for name, shape in shapes.items()
    }


def show(options: Namespace) -> int:
    output.check_destinations(options, [options.path])
    kind, settings = (
        ("sweep", {}) if Path(options.path).is_dir() else archive.read(options.path)[:2]
    )
    if kind != "posterior" and (options.out or options.plot):
        raise ValueError(f"--out and --plot need a posterior; {options.path} is a {kind}.")
    if kind == "checkpoint":
        output.print_checkpoint(settings, as_json=options.json)
    elif isinstance(result := jaxabc.load(options.path), Posterior):
        output.deliver(result, options, {})
    else:
        output.print_table(result, as_json=options.json)
    return 0
