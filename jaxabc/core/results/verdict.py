"""The reasons to doubt a finished result, each with its remedy. NumPy, from the result alone."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxabc.core.data.scaling import rounding
from jaxabc.core.data.vectors import element_names
from jaxabc.core.model.model import template_of
from jaxabc.core.priors.families import unwrapped
from jaxabc.core.priors.prior import IndependentPrior, draws_of
from jaxabc.core.results.remainder import remainder
from jaxabc.core.space.warps import Squash
from jaxabc.core.status import warn
from jaxabc.core.weights import unwound

if TYPE_CHECKING:
    from jaxabc.core.results.posterior import Posterior

Columns = dict[str, np.ndarray]

_WIDEST, _LARGEST_SHIFT = 1.45, 0.42
_FEWEST_DRAWS, _LARGEST_ERROR, _LARGEST_R_HAT = 25, 0.35, 1.1
_PRIOR_DRAWS, _LIKE_THE_PRIOR = 2048, 0.12
# A normal cut off at its mode has its mean 1.32 sd from the cut, and 12% of its mass within a
# quarter of an sd. For a uniform those are 1.73 and 7%.
_PILE_MEAN, _PILE_SHARE = 1.42, 0.08
_UNKNOWN = np.array([np.inf])
_MOST_JUDGED = 200


class Doubt(NamedTuple):
    """One reason to doubt a result.

    Attributes:
        kind: "narrowing", "near_prior", "at_bound", "misfit", "few_draws" or "unmixed".
        message: What was seen, and what to do about it.
    """

    kind: str
    message: str


def judge(posterior: "Posterior", *, tolerance: bool = True) -> tuple[Doubt, ...]:
    """The doubts about one finished run; those about its `tolerance` only if asked for."""
    log_weights = np.asarray(posterior.log_weights, float)
    live = log_weights > -np.inf
    if not live.any():
        return (Doubt("few_draws", "There is no draw. Raise the budget or epsilon."),)
    weights = np.exp(log_weights[live] - log_weights.max())
    weights /= weights.sum()
    params = {name: np.asarray(posterior.samples[name])[live] for name in posterior.supports}
    summaries = np.asarray(posterior.summaries, float)[live]
    draws = _Draws(
        posterior, _columns(params), summaries, np.asarray(posterior.distances)[live], weights
    )
    with np.errstate(all="ignore"):
        checks = (_misfit, *[_narrowing] * tolerance, _at_bounds, _few_draws, _unmixed)
        return tuple(doubt for check in checks for doubt in check(draws))


def warn_of(posterior: "Posterior", *, tolerance: bool = True) -> None:
    """Warn of each doubt. Leave out the `tolerance` if the user chose it."""
    doubts = posterior.verdict if tolerance else judge(posterior, tolerance=False)
    misfits = any(doubt.kind == "misfit" for doubt in doubts)  # Then that is the cause to mend.
    for doubt in doubts:
        if not (misfits and doubt.kind in ("narrowing", "near_prior")):
            warn(doubt.message)


class _Draws(NamedTuple):
    """The rows of a result that have weight."""

    posterior: "Posterior"
    columns: Columns
    summaries: np.ndarray
    distances: np.ndarray
    weights: np.ndarray

    @property
    def gaps(self) -> np.ndarray | None:
        """The summaries less the observed; None if they all match, or there are none."""
        observed = np.asarray(self.posterior.observed)
        gaps = self.summaries - observed
        gaps[np.abs(gaps) <= rounding(observed)] = 0
        usable = np.isfinite(gaps).all() and np.isfinite(self.posterior.epsilon)
        return gaps if usable and gaps.any() else None

    @property
    def is_learned(self) -> bool:
        """Whether the draws come from a network, and not from simulations."""
        return bool(self.posterior.diagnostics.get("learned", False))

    @property
    def more(self) -> str:
        """How to get nearer."""
        if self.posterior.info.sampler == "infer":
            return "Raise max_simulations or max_seconds"
        if self.posterior.info.sampler == "amortize":
            return "Train on more simulations, or use jaxabc.infer"
        if "extrapolated" in self.posterior.diagnostics:  # It has been adjusted.
            return "Raise the budget, lower epsilon, or use jaxabc.infer"
        return "Raise the budget, lower epsilon, or use jaxabc.infer or jaxabc.adjust"

    def prior(self) -> Columns:
        """Draws of the prior; none if it is not known."""
        if self.posterior.model is None:
            return {}
        model = template_of(self.posterior.model)
        if "_prior_draws" not in vars(model):
            found = draws_of(model.prior.sample, _PRIOR_DRAWS)
            vars(model)["_prior_draws"] = _columns(found or {})
        return vars(model)["_prior_draws"]


def _columns(arrays: Columns) -> Columns:
    return {
        element: column
        for name, values in arrays.items()
        for element, column in zip(
            element_names(name, values.shape[1:])[:_MOST_JUDGED],
            values.reshape(len(values), -1).T.astype(float),
            strict=False,
        )
    }


def _misfit(draws: _Draws) -> Iterator[Doubt]:
    gaps, posterior = draws.gaps, draws.posterior
    if gaps is None and not draws.is_learned:
        return
    outside = np.zeros(0, int)
    if gaps is not None and len(gaps) >= 10:
        low, high = gaps.min(axis=0), gaps.max(axis=0)
        # By chance, a sample's range is exceeded by about 1 / n of itself.
        margin = (high - low) * (3 * math.log(2 * gaps.shape[1]) + 10) / len(gaps)
        outside = np.flatnonzero((low > margin) | (high < -margin))
    if len(outside) or posterior.diagnostics.get("extrapolated", False):
        listed = ", ".join(repr(posterior.info.summary_names[i]) for i in outside[:5])
        kind = "simulated" if posterior.info.sampler in ("infer", "amortize") else "accepted"
        yield Doubt(
            "misfit",
            f"The observation lies outside the {kind} summaries ({listed or 'taken together'}), so "
            "the model may be unable to produce it. Check the data, the prior and the simulator "
            "with jaxabc.checks.goodness_of_fit; if they fit, raise the budget.",
        )


def _left_to_narrow(draws: _Draws, gaps: np.ndarray) -> str:
    """What an exact match would change, if that is much."""
    names = list(draws.columns)
    circular = [name for name, x in draws.posterior.supports.items() if x.kind == "circular"]
    columns = [
        unwound(x, draws.weights) if name.partition("[")[0] in circular else x
        for name, x in draws.columns.items()
    ]
    finite = np.nan_to_num(np.stack(columns, axis=1), posinf=1e38, neginf=-1e38)
    finite = Squash.fit(finite[:: len(finite) // 200 + 1]).forward(finite)
    widths, shifts = remainder(finite, gaps, draws.distances.astype(float), draws.weights)
    excess = np.maximum(np.log(widths) / math.log(_WIDEST), shifts / _LARGEST_SHIFT)
    worst = int(np.argmax(excess))
    if widths[worst] > _WIDEST:
        return f"nearer simulations make {names[worst]!r} {widths[worst]:.1f} times narrower"
    moves = f"nearer simulations move {names[worst]!r} by {shifts[worst]:.1f} sd"
    return moves if excess[worst] > 1 else ""


def _narrowing(draws: _Draws) -> Iterator[Doubt]:
    gaps, last = draws.gaps, float(draws.posterior.diagnostics.get("narrowing", 1))
    if not draws.columns or not (draws.is_learned or (gaps is not None and len(gaps) >= 10)):
        return
    seen = "" if gaps is None else _left_to_narrow(draws, gaps)
    if not seen and max(last, 1 / last) > _WIDEST:
        seen = f"the last round changed a parameter's width {max(last, 1 / last):.1f} times"
    if _is_like_the_prior(draws):
        yield Doubt(
            "near_prior",
            f"The posterior is still near the prior{f', though {seen}' if seen else ''}. "
            f"{draws.more}. If it stays so, the summaries say little about the parameters.",
        )
    elif seen:
        yield Doubt(
            "narrowing",
            f"The posterior was still narrowing when the run ended: {seen}. {draws.more}.",
        )


def _is_like_the_prior(draws: _Draws) -> bool:
    """Whether every marginal is, by Kolmogorov's distance; or the run kept most of its draws."""
    posterior = draws.posterior
    if (
        float(posterior.log_evidence) > math.log(0.5)
        and "extrapolated" not in posterior.diagnostics
    ):
        return True
    prior, largest = draws.prior(), _LIKE_THE_PRIOR + math.sqrt(draws.weights @ draws.weights) / 2
    for name, column in draws.columns.items():
        if name not in prior:
            return False
        edges = np.sort(prior[name])[_PRIOR_DRAWS // 32 :: _PRIOR_DRAWS // 16, None]
        gaps = (column <= edges) @ draws.weights - np.mean(prior[name] <= edges, axis=1)
        if np.abs(gaps).max() > largest:
            return False
    return True


def _chosen_bounds(posterior: "Posterior") -> Iterator[tuple[str, str, float]]:
    """The bounds that could have been elsewhere: not 0, nor those of a proportion or an angle."""
    prior = posterior.model.prior if posterior.model else None
    for name, support in posterior.supports.items():
        family = unwrapped(prior[name]) if isinstance(prior, IndependentPrior) else None
        is_whole = support.kind == "integer"
        if support.kind == "circular" or (
            is_whole and not isinstance(family, dist.DiscreteUniform)
        ):
            continue
        shape = posterior.samples[name].shape[1:]
        ends = (
            np.broadcast_to(np.array(x, float), shape).ravel() for x in (support.low, support.high)
        )
        for element, low, high in zip(element_names(name, shape), *ends, strict=True):
            turns = np.array([low, high]) / math.pi
            if (high == 1 and low in (0, -1)) or np.allclose(turns, turns.round(), atol=1e-5):
                continue
            if np.isfinite(low) and low != 0 and not (is_whole and low == 1):
                yield element, "lower", low
            if np.isfinite(high) and high != 0:
                yield element, "upper", high


def _is_piled(column: np.ndarray, weights: np.ndarray, prior: np.ndarray, bound: float) -> bool:
    """Whether the draws' mode is at the bound, on the scale on which the prior is the more even."""
    if min(bound, column.min(), prior.min()) > 0 and np.median(prior) < 0.7 * prior.mean():
        column, prior, bound = np.log(column), np.log(prior), math.log(bound)
    gaps = np.abs(column - bound)
    spread = math.sqrt(weights @ (gaps - weights @ gaps) ** 2)
    share, expected = weights @ (gaps <= spread / 4), np.mean(np.abs(prior - bound) <= spread / 4)
    return bool(weights @ gaps <= _PILE_MEAN * spread and share > max(_PILE_SHARE, 1.5 * expected))


def _at_bounds(draws: _Draws) -> Iterator[Doubt]:
    piled = [
        f"{name!r} against its {side} bound, {bound:.6g}"
        for name, side, bound in _chosen_bounds(draws.posterior)
        if name in draws.columns
        and np.abs(draws.columns[name] - bound).min() <= draws.columns[name].std()
        and _is_piled(draws.columns[name], draws.weights, draws.prior().get(name, _UNKNOWN), bound)
    ]
    if piled:
        yield Doubt(
            "at_bound",
            f"The posterior is piled up at the edge of the prior: {'; '.join(piled[:3])}. The data "
            "favour values beyond it; widen the prior, unless they are impossible.",
        )


def _few_draws(draws: _Draws) -> Iterator[Doubt]:
    posterior, count = draws.posterior, len(draws.weights)
    ess, error = float(posterior.ess), float(posterior.diagnostics.get("relative_error", 0))
    if ess < _FEWEST_DRAWS or (ess < count / 20 and not posterior.info.num_chains):
        seen = f"The effective sample size is only {ess:.0f} of {count:,} draws"
    elif float(posterior.log_evidence_se) > 1 and not posterior.info.num_chains:
        seen = "There are too few effective draws: they descend from a handful of the first"
    elif error > _LARGEST_ERROR:
        yield Doubt(
            "few_draws",
            f"There were too few simulations to learn from: another key may move a mean by "
            f"{error:.1f} sd. {draws.more}.",
        )
        return
    else:
        return
    yield Doubt(
        "few_draws",
        f"{seen}, so the posterior and its evidence may be far off. Raise num_samples and the "
        "budget, and check that the prior can produce the observation: see "
        "jaxabc.checks.prior_predictive.",
    )


def _unmixed(draws: _Draws) -> Iterator[Doubt]:
    posterior = draws.posterior
    stuck, count = int(posterior.diagnostics.get("stuck_chains", 0)), posterior.info.num_chains
    worst = {name: float(np.max(np.asarray(value))) for name, value in posterior.r_hat.items()}
    unmixed = [name for name, value in worst.items() if value > _LARGEST_R_HAT]
    problems = [f"{stuck:,} of {count:,} chains are stuck: they never moved"] if stuck else []
    problems += [f"R-hat of {name!r} is {worst[name]:.2f}" for name in unmixed[:3]]
    if problems:
        yield Doubt(
            "unmixed",
            f"The chains have not mixed ({'; '.join(problems)}). Raise max_simulations, thin or "
            "epsilon, or use smc.",
        )
