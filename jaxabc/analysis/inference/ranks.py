"""A distance that needs no scale and no model: the simulations that lie between two of them."""

import numpy as np

_MOST_REFERENCES = 512
_NEIGHBOURS, _TRIALS, _TYPICAL = 5, 40, 0.9


class RankDistance:
    """For each summary, the share of a reference sample that lies between a row and the
    observation, or ties with the row; summed over the summaries.

    Heavy tails do not upset it. And where a simulator gives one value over a wide plateau of its
    parameters, such as a count of zero, any row that gets off the plateau comes out far nearer.
    """

    def __init__(self, reference: np.ndarray, observed: np.ndarray) -> None:
        self._sorted = np.sort(reference[:: -(-len(reference) // _MOST_REFERENCES)].T, axis=1)
        self._observed = observed

    def _shares(self, rows: np.ndarray) -> np.ndarray:
        """The shares below each entry, and up to it."""
        pairs = list(zip(self._sorted, rows.T, strict=True))
        found = [[np.searchsorted(*pair, side) for pair in pairs] for side in ("left", "right")]  # type: ignore[call-overload]
        return np.array(found, np.float32) / self._sorted.shape[1]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return _between(self._shares(rows), self._shares(self._observed[None]))

    def finds_unusual(self, rows: np.ndarray) -> bool:
        """Whether the observation is further from its neighbours among `rows` than they are."""
        rows = rows[:: -(-len(rows) // 2000)]
        shares = self._shares(rows)
        others = shares[..., _TRIALS:]
        trials = [shares[..., i : i + 1] for i in range(_TRIALS)]
        gaps = [
            np.sort(_between(others, own))[:_NEIGHBOURS].mean()
            for own in (self._shares(self._observed[None]), *trials)
        ]
        return bool(gaps[0] > 1.2 * np.quantile(gaps[1:], _TYPICAL) + 0.01)


def _between(rows: np.ndarray, own: np.ndarray) -> np.ndarray:
    return np.maximum(np.maximum(rows[1] - own[1], own[0] - rows[0]), 0).sum(axis=0)
