"""A finished table as the pilot of `infer`."""

import warnings

import numpy as np

from jaxabc.analysis.amortised.rows import FEWEST_ROWS, Examples
from jaxabc.analysis.inference.pool import Pool
from jaxabc.analysis.inference.rounds import most_rows
from jaxabc.analysis.inference.source import Source
from jaxabc.core.model.model import Model
from jaxabc.core.status import JaxabcWarning
from jaxabc.core.tables.table import Table
from jaxabc.core.types import Key


def check_columns(model: Model, table: Table) -> None:
    """Raise unless the table holds the model's parameters and records."""
    signature = model.signature()
    for kind, wanted in (("params", signature.params), ("records", signature.records)):
        for name, form in wanted.items():
            if table.source.shapes.get(f"{kind}/{name}", [None])[0] != form.shape:
                raise ValueError(f"start must have the model's {name!r}, of shape {form.shape}.")


def pilot_from(key: Key, source: Source, table: Table) -> tuple[Pool, int]:
    """Its valid rows, and how many were read. They must be draws of the model's prior."""
    model, count = source.space.model, most_rows(len(table.summary_names))
    check_columns(model, table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxabcWarning)
        found = Examples.of(key, table, max(count, FEWEST_ROWS), 0)
    params = {
        name: found.params[name].astype(x.dtype) for name, x in model.signature().params.items()
    }
    points, prior = source.encode(params), source.prior_points()
    levels = np.linspace(0.02, 0.98, 25)
    edges = np.quantile(prior, levels, axis=0)[:, None]
    gap = np.abs(np.mean(points[:20_000] <= edges, axis=1) - np.mean(prior <= edges, axis=1)).max()
    invalid = 1 - len(points) / found.drawn
    if (
        not np.isfinite(points).all()
        or gap > 2.7 * (1 / len(prior) + 1 / len(points)) ** 0.5 + invalid
    ):
        raise ValueError(
            "The parameters in start are not draws of the model's prior, which the weights rest "
            "on. Give the model the prior that made the table."
        )
    source.skipped = len(table)
    records = {
        name: found.records[name].astype(x.dtype) for name, x in model.signature().records.items()
    }
    return Pool.of(source.rng, points, records, found.summaries), found.drawn
