"""Tells another model from the same one under other rounding, which chaos magnifies.

A stored run knows its model by a few simulations. Where those differ, they are made again with
parameters nudged in their last digits. What a nudge can do, another JAX or processor can do too.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxabc.core.arguments import same_simulations
from jaxabc.core.priors.prior import Params
from jaxabc.core.status import warn

_NUDGES = (2**-21, 2**-19, 2**-18, 2**-17)
_MARGIN = 4
_LOST_SHARE = 0.01  # Of a column's spread: a row that a nudge moves this far could end anywhere.


def fingerprint(arrays: Iterable[np.ndarray], widest: int | None = None) -> np.ndarray:
    """Arrays with a row a simulation, side by side. One with more than `widest` columns is folded
    into so many sums, so that every element still counts."""
    matrices = (array.reshape(len(array), -1).real.astype(float) for array in arrays if array.size)
    return np.hstack([np.add.reduceat(x, _folds(x.shape[1], widest), axis=1) for x in matrices])


def _folds(width: int, widest: int | None) -> range:
    return range(0, width, -(-width // (widest or width)))


def is_same_model(
    stored: np.ndarray, fresh: np.ndarray, others: Iterable[np.ndarray], first: int
) -> bool:
    """Whether two fingerprints, whose `first` columns are parameters, come from one model.

    `others` are those at the `nudged` parameters, and are read only if the parameters agree.
    """
    return same_simulations(stored[:, :first], fresh[:, :first]) and differ_by_rounding(
        stored[:, first:], fresh[:, first:], [other[:, first:] for other in others]
    )


def nudged(params: Params) -> Iterator[Params]:
    """The parameters, with their floats a few steps of rounding nearer to zero."""
    for nudge in _NUDGES:
        yield {
            name: x * (1 - nudge * np.finfo(x.dtype).eps / 2**-23) if x.dtype.kind == "f" else x
            for name, x in params.items()
        }


def differ_by_rounding(stored: np.ndarray, fresh: np.ndarray, others: list[np.ndarray]) -> bool:
    """Whether two matrices, with a row a simulation, differ no more than the nudged `others` do
    from the `fresh` one."""
    if stored.shape != fresh.shape:
        return False
    moved = np.max([_gaps(other, fresh) for other in others], axis=0)
    finite = np.nan_to_num(fresh, posinf=0, neginf=0)
    spread = np.subtract(*np.quantile(finite, [0.9, 0.1], axis=0))
    is_lost = (moved > _LOST_SHARE * spread + 1e-3 * np.abs(finite)).any(axis=1)
    excused = is_lost[:, None] | (_gaps(stored, fresh) <= _MARGIN * moved)
    if not same_simulations(np.where(excused, fresh, stored), fresh):
        return False
    if is_lost.mean() > 0.9:
        warn(
            "The stored run's first simulations differ from this model's. It is so chaotic that "
            "rounding would explain that, so the run goes on. If you changed the model, start anew."
        )
    return True


def _gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    with np.errstate(invalid="ignore"):
        return np.where(same, 0, np.nan_to_num(np.abs(first - second), nan=np.inf))
