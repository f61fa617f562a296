"""What the commands print and write."""

import csv
import io
import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxabc.core.extras import require
from jaxabc.core.model.model import Model
from jaxabc.core.priors.restricted import RestrictedPrior
from jaxabc.core.results import display
from jaxabc.core.results.columns import draw_table, draw_weights
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.tables.table import Table
from jaxabc.core.words import printable
from jaxabc.io import atomic

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def say(kind: str, message: str) -> None:
    """One line on standard error."""
    prefix = "jaxabc: error" if kind == "error" else kind
    print(f"{prefix}: {printable(' '.join(message.split()), 2000)}", file=sys.stderr, flush=True)


def word(value: Any) -> str:
    """A value as it would be typed."""
    if isinstance(value, list | tuple | np.ndarray):
        return ",".join(map(word, value))
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)


def describe_prior(model: Model) -> str:
    prior, condition = model.prior, ""
    if isinstance(prior, RestrictedPrior):
        prior, condition = prior.base, f"; less the {1 - prior.share:.1%} that are impossible"
    if not isinstance(prior, Mapping):
        return type(prior).__name__
    return "; ".join(f"{name} ~ {_describe(own)}" for name, own in prior.items()) + condition


def _describe(prior: Any) -> str:
    while type(prior).__name__ in ("ExpandedDistribution", "Independent"):
        prior = prior.base_dist
    arguments = []
    for name in getattr(prior, "arg_constraints", ()):
        array = np.ravel(getattr(prior, name))
        arguments.append(f"{name}={word(array[:1] if np.all(array == array[0]) else array[:6])}")
    family = next(kind for kind in type(prior).__mro__ if not kind.__name__.startswith("_"))
    return f"{family.__name__}({', '.join(arguments)})"


def check_destinations(options: Namespace, inputs: Sequence[str | None]) -> None:
    """Fail now, rather than after a long run, if the results cannot be written."""
    taken = [Path(path).resolve() for path in inputs if path]
    for option in ("out", "plot"):
        if getattr(options, option) is None:
            continue
        path = Path(getattr(options, option)).resolve()
        if path in taken:
            raise ValueError(f"--{option} would overwrite {path.name}, which this command uses.")
        if path.is_dir():
            raise IsADirectoryError(f"--{option} needs the name of a file; {path} is a folder.")
        folder = next(parent for parent in path.parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise PermissionError(f"Cannot write {path}: {folder} is not a writable folder.")
        taken.append(path)
    if options.plot is not None:
        if Path(options.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot needs a name that ends in one of {', '.join(_PICTURES)}.")
        require("matplotlib", "plot")


def deliver(posterior: Posterior, options: Namespace, more: dict[str, Any]) -> None:
    """Save a posterior, print it and draw it. It is printed even if it cannot be saved."""
    try:
        if options.out is not None and Path(options.out).suffix.lower() == ".csv":
            _write_draws(posterior, options.out)
        elif options.out is not None:
            posterior.save(options.out)
    finally:
        print(_json(more | _posterior_facts(posterior)) if options.json else repr(posterior))
    if options.plot is not None:
        require("matplotlib", "plot").use("agg")
        save_figure(posterior.plot(), Path(options.plot))


def save_figure(figure: Any, path: Path) -> None:
    with atomic.replace(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def _write_draws(posterior: Posterior, path: str) -> None:
    table, text = draw_table(posterior), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # The apostrophe stops a spreadsheet from running a name as a formula.
    writer.writerow(f"'{name}" if name.lstrip()[:1] in "=+-@" else name for name in table)
    writer.writerows(zip(*table.values(), strict=True))
    with atomic.replace(path) as file:
        file.write(text.getvalue().encode())


def _posterior_facts(posterior: Posterior) -> dict[str, Any]:
    draw_weights(posterior)  # Refuses a batch of posteriors.
    statistics = display.marginal_statistics(posterior)
    errors = np.concatenate([np.ravel(posterior.mean_se(name)) for name in posterior.samples])
    return {
        "sampler": posterior.info.sampler,
        "status": str(posterior.status),
        "observed": dict(
            zip(posterior.info.summary_names, np.asarray(posterior.observed), strict=True)
        ),
        "distance": posterior.distance.name,
        "scale": posterior.distance.scale,
        "kernel": posterior.info.kernel,
        "num_samples": len(posterior.log_weights),
        **{
            name: getattr(posterior, name)
            for name in (
                "epsilon",
                "ess",
                "num_simulations",
                "num_invalid",
                "log_evidence",
                "log_evidence_se",
                "r_hat",
            )
        },
        "posterior": {
            name: dict(zip(display.STATISTICS, row, strict=True), mean_se=error)
            for (name, row), error in zip(statistics.items(), errors, strict=True)
        },
        "verdict": [doubt._asdict() for doubt in posterior.verdict],
        "labels": dict(posterior.info.labels),
        "notes": posterior.info.notes,
    }


def print_summaries(summaries: dict[str, Any], description: str, *, as_json: bool) -> None:
    if as_json:
        say("data", description)
        print(_json(summaries))
    else:
        rows = [[name, f"{value:.6g}"] for name, value in summaries.items()]
        print(display.Report(printable(description, 500), rows=rows).text())


def print_table(table: Table, *, as_json: bool) -> None:
    facts = {
        "num_simulations": len(table),
        "parameters": table.parameter_names,
        "records": table.info.record_names,
        "summaries": table.summary_names,
    }
    print(_json(facts) if as_json else repr(table))


def print_checkpoint(settings: dict[str, Any], *, as_json: bool) -> None:
    title = "Checkpoint; run the same command again to finish it"
    rows = [[name, word(value)] for name, value in settings.items()]
    print(_json({"checkpoint": settings}) if as_json else display.Report(title, rows=rows).text())


def _json(value: Any) -> str:
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON's own types: whole numbers as integers, and null for what is not finite."""
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value):
        return [
            _plain(item)
            for item in (value if isinstance(value, list | tuple) else np.asarray(value))
        ]
    if value is None or isinstance(value, str | int):
        return value
    number = float(str(np.asarray(value)[()]))  # The shortest digits that give the same float32.
    if not math.isfinite(number):
        return None
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
