"""Rejection on a table of simulations, by the rules of the `rejection` sampler."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxabc.core import counts
from jaxabc.core.data import precision
from jaxabc.core.data.scaling import SMALLEST_PILOT
from jaxabc.core.pytrees import float_dtype, take
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.results.verdict import warn_of
from jaxabc.core.settings import usual_settings
from jaxabc.core.status import SamplingError, Status, warn
from jaxabc.core.tables import storage
from jaxabc.core.tables.nearest import Nearest, scan
from jaxabc.core.tables.storage import Columns
from jaxabc.core.types import Array, Key
from jaxabc.distances import Distance

if TYPE_CHECKING:
    from jaxabc.core.tables.table import Table


def pilot(table: "Table", num_samples: int | None) -> np.ndarray:
    """The summaries to scale a distance by: the first valid ones, or some from all over a grid."""
    wanted = max(num_samples or 0, SMALLEST_PILOT)
    if not table.independent:
        rows = np.random.default_rng(0).choice(len(table), min(10 * wanted, len(table)), False)
        return table.source.take(np.sort(rows), ["summaries"])["summaries"]
    found, held = [], 0
    for block in storage.rechunk(table.source.blocks(["summaries"]), wanted):
        found.append(block["summaries"][np.isfinite(block["summaries"]).all(axis=1)])
        held += len(found[-1])
        if held >= wanted:
            break
    return np.concatenate(found)[:wanted]


@usual_settings()
def fit(distance: Distance, summaries: np.ndarray, observed: np.ndarray) -> Distance:
    """The distance scaled to `summaries`, once and for all."""
    if not len(summaries):
        raise SamplingError(
            "Every row of the table is invalid: its summaries hold NaN or infinity."
        )
    return _fit(distance, summaries, observed).fixed()


_fit = jax.jit(Distance.fit)


@jax.jit
def _distances(distance: Distance, summaries: Array, observed: Array) -> jax.Array:
    return jax.vmap(jax.vmap(distance, (0, None)))(summaries, observed).clip(0)


@usual_settings()
def select(
    table: "Table",
    observed: np.ndarray,
    *,
    num_samples: int | None,
    epsilon: float | None,
    distance: Distance,
    kernel: str,
    key: Key | None,
) -> tuple[Posterior, list[Nearest]]:
    """A posterior of NumPy arrays for each row of `observed`, padded with rows of weight zero."""
    nearest = [Nearest(num_samples, epsilon, table.independent) for _ in observed]
    keys = [key for key in table.source.shapes if not key.startswith("data/")]
    blocks = table.source.blocks(keys)
    positions, found = scan(blocks, len(table), observed, nearest, distance, kernel, key)
    if not len(positions):  # The padding needs a row to repeat.
        positions = np.zeros(1, np.int64)
        found = table.source.take(positions, keys)
    held = np.array([kept.held for kept in nearest])
    width = num_samples if num_samples and len(observed) > 1 else held.max()
    places = np.zeros((len(observed), max(min(width, len(table)), 1)), np.intp)
    for place, kept in zip(places, nearest, strict=True):
        order = np.argsort(kept.reaches[0], kind="stable")
        place[: kept.held] = np.searchsorted(positions, kept.rows[0])[order]
    rows = storage.pick(found, places)
    _check_precision(storage.pick(found, places[0, : held[0]]), found, table.summary_names)
    summaries = rows["summaries"].astype(float_dtype())

    def floats(values: Any) -> np.ndarray:
        return np.asarray(values, float_dtype())

    def repeated(value: Any) -> np.ndarray:
        return np.broadcast_to(value, (len(observed), *np.shape(value)))

    accepted = np.array([kept.num_accepted for kept in nearest], float)
    furthest = [kept.reaches[0].max(initial=0) for kept in nearest]
    with np.errstate(divide="ignore"):
        rate = accepted / len(table)
        log_evidence, error = np.log(rate), np.sqrt((1 - rate) / accepted)
    status = np.where(held >= (num_samples or 1), Status.SUCCESS, Status.MAX_SIMULATIONS)
    posterior = Posterior(
        samples=storage.group(rows, "params") | storage.group(rows, "records"),
        log_weights=floats(np.where(np.arange(places.shape[1]) < held[:, None], 0, -np.inf)),
        summaries=summaries,
        distances=np.asarray(_distances(distance, summaries, observed)),
        epsilon=floats(furthest if epsilon is None else repeated(epsilon)),
        observed=observed,
        distance=jax.tree.map(repeated, distance),
        ess=floats(held),
        log_evidence=floats(log_evidence),
        log_evidence_se=floats(error),
        simulation_count=repeated(counts.from_int(len(table))),
        invalid_count=np.stack([counts.from_int(kept.num_invalid) for kept in nearest]),
        status_code=status.astype(np.int32),
        history={},
        diagnostics={"acceptance_rate": floats(rate)},
        info=table.info.replace(sampler="rejection", kernel=kernel),
        model=jax.tree.map(repeated, table.model),
    )
    return posterior, nearest


def _check_precision(draws: Columns, rows: Columns, names: Sequence[str]) -> None:
    """A table made elsewhere may hold more than the posterior's 32 bits."""
    for key, array in rows.items():
        precision.check_range(f"The table's column {key.rpartition('/')[2]!r}", array)
    named = dict(zip(names, draws["summaries"].T, strict=True))
    for name, values in (storage.group(draws, "params") | named).items():
        if precision.loses_spread(values):
            warn(f"float32 cannot tell the accepted values of {name!r} apart. {precision.REMEDY}")
            return


def deliver(
    posterior: Posterior, nearest: list[Nearest], total: int, *, batched: bool
) -> Posterior:
    """Raise if nothing was accepted, and warn of invalid rows and of too few draws."""
    invalid = max(kept.num_invalid for kept in nearest)
    if all(kept.num_invalid == total for kept in nearest):
        raise SamplingError(
            f"All {total:,} rows of the table are invalid: the summaries or the distance hold NaN "
            "or infinity."
        )
    if not any(kept.held for kept in nearest):
        raise SamplingError(
            f"None of the table's {total:,} rows was accepted at epsilon = "
            f"{nearest[0].epsilon:.6g}; the smallest distance seen was "
            f"{min(kept.smallest for kept in nearest):.6g}. Raise epsilon, or leave it out."
        )
    if invalid:
        warn(f"{invalid:,} of {total:,} rows were invalid (NaN or infinity), and were rejected.")
    if short := [kept for kept in nearest if kept.held < (kept.size or 1)]:
        which = f" for {len(short):,} of {len(nearest):,} observations" if batched else ""
        warn(
            f"The table gave only {min(kept.held for kept in short):,} of {short[0].size or 1:,} "
            f"draws{which}. Use more simulations, a larger epsilon or a smaller num_samples."
        )
    if batched:
        return jax.device_put(posterior)
    posterior = jax.device_put(take(posterior, 0))
    warn_of(
        posterior, tolerance=False
    )  # The share of the rows to keep is the user's own tolerance.
    return posterior
