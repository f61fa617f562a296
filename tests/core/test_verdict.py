"""The verdict, on tables whose right answers are plain."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, Table
from jaxabc.core.results.remainder import remainder
from tests.samplers.known import NORMAL, run

pytestmark = pytest.mark.filterwarnings("error::jaxabc.JaxabcWarning")


def kinds(posterior):
    return [doubt.kind for doubt in posterior.verdict]


def uniform_table(low, high, noise):
    rng = np.random.default_rng(0)
    rate = rng.uniform(low, high, 100_000)
    seen = {"seen": rate + noise * rng.normal(size=len(rate))}
    return Table.from_arrays({"rate": rate}, seen, prior={"rate": dist.Uniform(low, high)})


@pytest.mark.parametrize("noise", [0.1, 0.5])
def test_the_remainder_is_that_of_a_linear_model(noise):
    rng = np.random.default_rng(0)
    gaps = rng.normal([0.3, 0], 1, (2000, 2))
    values = np.column_stack([gaps[:, 0] + noise * rng.normal(size=2000), rng.normal(size=2000)])
    widths, shifts = remainder(values, gaps, np.hypot(*gaps.T), np.full(2000, 1 / 2000))
    assert widths == pytest.approx([np.hypot(1, noise) / noise, 1], rel=0.08)
    assert shifts == pytest.approx([0.3 / noise, 0], abs=0.15 + 0.1 / noise)


def test_copies_of_a_draw_show_no_remainder():
    rng = np.random.default_rng(0)
    values, gaps = (np.repeat(rng.normal(size=(40, k)), 25, axis=0) for k in (1, 15))
    widths, shifts = remainder(values, gaps, np.abs(gaps).sum(axis=1), np.full(1000, 1e-3))
    assert widths[0] < 1.2 and shifts[0] < 0.2


def test_a_wide_tolerance_is_printed_and_a_narrow_one_is_not_doubted(tmp_path):
    table = uniform_table(2.0, 6.0, 0.1)
    wide, narrow = (table.reject([4.0], num_samples=count) for count in (20_000, 1000))
    assert kinds(wide) == ["narrowing"] and "doubt: " in repr(wide) and "'rate'" in repr(wide)
    assert kinds(narrow) == kinds(jaxabc.adjust(wide)) == [] and "no reason" in repr(narrow)
    assert kinds(table.reject([4.0], num_samples=90_000)) == ["near_prior"]
    wide.save(tmp_path / "wide")
    assert jaxabc.load(tmp_path / "wide").verdict == wide.verdict
    assert json.dumps(wide.verdict[0]._asdict())


@pytest.mark.parametrize(
    ("low", "high", "seen", "bound"),
    [
        (0.0, 0.01, 0.0102, "upper bound, 0.01"),
        (2.0, 6.0, 1.95, "lower bound, 2"),
        (0.0, 0.01, -0.0002, None),
        (0.0, 1.0, 1.02, None),
        (2.0, 6.0, 5.7, None),
    ],
)
def test_only_a_pile_at_a_chosen_bound_is_doubted(low, high, seen, bound):
    table = uniform_table(low, high, (high - low) / 30)
    if bound is None:
        assert kinds(table.reject([seen], num_samples=500)) == []
        return
    with pytest.warns(JaxabcWarning, match=f"'rate' against its {bound}.*widen the prior"):
        assert kinds(table.reject([seen], num_samples=500)) == ["at_bound"]


def test_an_observation_that_the_model_cannot_produce():
    with pytest.warns(JaxabcWarning, match=r"outside the accepted summaries \('seen'\)"):
        assert "misfit" in kinds(uniform_table(0.0, 1.0, 0.1).reject([3.0], num_samples=200))


def test_too_few_draws():
    with pytest.warns(JaxabcWarning, match="only 8 of 8 draws"):
        assert kinds(uniform_table(2.0, 6.0, 0.1).reject([4.0], num_samples=8)) == ["few_draws"]


def test_a_starved_run_warns_but_a_chosen_tolerance_does_not():
    with pytest.warns(JaxabcWarning, match="still narrowing.*Raise the budget"):
        run(
            "rejection",
            0,
            NORMAL,
            [0.0],
            max_simulations=2200,
            distance="manhattan",
            kernel="gaussian",
        )
    assert kinds(run("rejection", 0, NORMAL, [2.0], epsilon=1)) == ["narrowing"]


def test_a_result_of_jit_has_a_verdict_and_a_batch_says_how_to_get_one():
    table = uniform_table(2.0, 6.0, 0.1)
    wide = table.reject([4.0], num_samples=20_000)
    assert jax.jit(lambda x: x)(wide).verdict == wide.verdict
    with pytest.raises(ValueError, match="one finished run"):
        _ = table.reject([[4.0], [5.0]], num_samples=100).verdict


def test_the_error_of_a_mean_of_independent_draws():
    narrow = uniform_table(2.0, 6.0, 0.1).reject([4.0], num_samples=1000)
    assert narrow.mean_se("rate") == pytest.approx(stats.sem(narrow.samples["rate"]), rel=0.01)


SCHOOL = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def epidemic(key, params):
    """Influenza in a school of 763, event by event, counted each day with Poisson noise."""

    def event(state):
        step, time, healthy, ill, seen = state
        catching, healing = params["beta"] * healthy * ill / 763, params["gamma"] * ill
        wait, which = jaxabc.random.uniform(key, 2, stream=step)
        time -= jnp.log(wait) / (catching + healing)
        caught = which * (catching + healing) < catching
        ill += jnp.where(caught, 1, -1)
        return step + 1, time, healthy - caught, ill, jnp.where(jnp.arange(1, 15) > time, ill, seen)

    start = (1, 0.0, 762, 1, jnp.ones(14, int))
    seen = jax.lax.while_loop(lambda x: (x[1] < 14) & (x[3] > 0), event, start)[-1]
    return jaxabc.random.poisson(key, seen)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jaxabc.smc, jaxabc.infer])
def test_the_school_epidemic_is_right_or_doubted(sampler):
    """A particle filter gives gamma = 0.481 ± 0.022. `infer` must find it."""
    model = jaxabc.Model(
        {"beta": dist.Uniform(0.0, 5.0), "gamma": dist.Uniform(0.0, 2.0)}, epidemic
    )
    warnings.simplefilter("ignore", JaxabcWarning)  # pytest restores the filters.
    posterior = sampler(jax.random.key(0), model, SCHOOL, max_simulations=300_000, progress=False)
    error, width = (posterior.mean("gamma") - 0.481) / 0.022, posterior.std("gamma") / 0.022
    is_right = abs(error) < 0.5 and 1 / 1.5 < width < 1.5
    assert is_right or (sampler is jaxabc.smc and "narrowing" in kinds(posterior))
