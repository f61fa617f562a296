"""Results as tables, for terminals and notebooks."""

import dataclasses
import html
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxabc.core.data.vectors import element_names
from jaxabc.core.pytrees import is_traced
from jaxabc.core.status import Status
from jaxabc.core.weights import unwound, wrapped
from jaxabc.core.words import printable

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
STATISTICS = ("mean", "sd", *(f"{100 * level:g}%" for level in LEVELS))
_MOST_ROWS = 40
_NO_DOUBT = "verdict: no reason for doubt was found"


@dataclasses.dataclass(frozen=True)
class Report:
    """A title, a table whose first column is names, and lines of notes."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    notes: Sequence[str] = ()

    def _cells(self) -> list[list[str]]:
        return [[_cell(x) for x in row] for row in (self.header, *self.rows) if len(row)]

    def text(self) -> str:
        """Aligned plain text."""
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        """An HTML table, in which every name stays text."""
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for i, row in enumerate(self._cells())
            for tag in ["td" if i else "th"]
        )
        notes = "".join(f"<div>{html.escape(note)}</div>" for note in self.notes)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(self.title)}</b>'
            f"<table>{rows}</table>{notes}</div>"
        )


def _cell(value: Any) -> str:
    return printable(value, len(value)) if isinstance(value, str) else f"{float(value):.4g}"


class Reported:
    """A result that prints as its `Report`, in a terminal and in a notebook."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def marginal_statistics(posterior: Any) -> dict[str, list[float]]:
    """The `STATISTICS` of every element. NumPy, so nothing is compiled."""
    log_weights = np.asarray(posterior.log_weights, float)
    kept = log_weights > -np.inf
    if not kept.any():
        return {}
    weights = np.exp(log_weights[kept] - log_weights.max())
    statistics = {}
    for name, draws in posterior.samples.items():
        columns = np.asarray(draws, float)[kept].reshape(len(weights), -1).T
        circular = name in posterior.supports and posterior.supports[name].kind == "circular"
        for element, column in zip(element_names(name, draws.shape[1:]), columns, strict=True):
            column = unwound(column, weights) if circular else column
            mean = np.average(column, weights=weights)
            sd = np.sqrt(np.average((column - mean) ** 2, weights=weights))
            quantiles = np.quantile(column, LEVELS, weights=weights, method="inverted_cdf")
            if circular:
                mean, quantiles = wrapped(mean), wrapped(quantiles)
            statistics[element] = [float(x) for x in (mean, sd, *quantiles)]
    return statistics


def describe(posterior: Any) -> Report:
    """The table that a `Posterior` prints as."""
    info, shape = posterior.info, getattr(posterior.log_weights, "shape", ())
    if is_traced(posterior) or len(shape) != 1 or not hasattr(posterior.log_weights, "__array__"):
        return Report(
            f"Posterior from {info.sampler}, traced or batched, of shape {shape}",
            notes=["batch[i] is one of them"] * (len(shape) > 1),
        )
    header = ["", *STATISTICS]
    labels, statistics = dict(info.labels), marginal_statistics(posterior)
    rows: list[list[Any]] = [[labels.get(name, name), *row] for name, row in statistics.items()]
    if posterior.r_hat and rows:
        for kind in ("ess", "r_hat"):
            header.append(kind)
            values = [np.ravel(posterior.diagnostics[f"{kind}/{n}"]) for n in posterior.samples]
            for row, value in zip(rows, np.concatenate(values), strict=True):
                row.append(f"{value:.0f}" if kind == "ess" else f"{value:.3f}")
    if "relative_error" in posterior.diagnostics and rows:
        header.insert(2, "mean_se")
        errors = np.concatenate([np.ravel(posterior.mean_se(name)) for name in posterior.samples])
        for row, error in zip(rows, errors, strict=True):
            row.insert(2, f"{error:.2g}")
    hidden = [f"... and {len(rows) - _MOST_ROWS} more rows"] if len(rows) > _MOST_ROWS else []
    chains = f" in {info.num_chains:,} chains" if info.num_chains else ""
    title = (
        f"Posterior from {info.sampler}: {len(posterior.log_weights):,} draws{chains}, "
        f"effective size {float(posterior.ess):,.0f}"
    )
    verdict = [f"doubt: {doubt.message}" for doubt in posterior.verdict]
    notes = [*hidden, *_notes(posterior), *info.notes, *(verdict or [_NO_DOUBT])]
    return Report(title, header, rows[:_MOST_ROWS], notes)


def _notes(posterior: Any) -> list[str]:
    facts = [f"{posterior.num_simulations:,} simulations"]
    if posterior.num_invalid:
        facts[0] += f" ({posterior.num_invalid:,} invalid)"
    if not np.isnan(posterior.epsilon) and not posterior.diagnostics.get("learned", False):
        distance, kernel = posterior.distance, posterior.info.kernel
        scaled = distance.scale is not None and distance.name != "mahalanobis"
        how = f"{'scaled ' if scaled else ''}{distance.name}"
        how += "" if kernel == "uniform" else f", {kernel} kernel"
        facts.insert(0, f"epsilon {float(posterior.epsilon):.4g} ({how})")
    if not np.isnan(posterior.log_evidence):
        estimate, error = float(posterior.log_evidence), float(posterior.log_evidence_se)
        facts.append(f"log evidence {estimate:.3f} ± {error:.3f}")
    status = posterior.status
    ending = [] if status == Status.SUCCESS else [f"status {status}: {status.message}"]
    return [", ".join(facts), *ending]
