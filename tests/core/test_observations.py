"""Labels are honoured, sizes are checked, no number is lost, and gaps can be left out."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxabc
from jaxabc import JaxabcWarning, checks, distances
from jaxabc.core.data.observations import follow_distance, resolve_observed
from jaxabc.core.data.vectors import check_observed
from tests.samplers.known import SAMPLERS, assert_moments

pytestmark = [
    pytest.mark.usefixtures("quick_compiler"),
    pytest.mark.filterwarnings("error::jaxabc.JaxabcWarning"),
]
KEY, PRIOR = jax.random.key(0), {"mu": dist.Normal(0, 1)}
NAMES = ("mean", "sd")


def noisy(shape, summary=None, dtype=float):
    def simulator(key, params):
        return (params["mu"] + jaxabc.random.normal(key, shape)).astype(dtype)

    return jaxabc.Model(PRIOR, simulator, summary)


def moments(x):
    return {"mean": x.mean(), "sd": x.std()}


def two_columns(key, params):
    x = params["mu"] + jaxabc.random.normal(key, (2, 3))
    return {"prey": x[0], "hunters": x[1]}


SAMPLE, COLUMNS, THREE = noisy(50, moments), jaxabc.Model(PRIOR, two_columns), noisy(3)
RATIO = COLUMNS.replace(summary=lambda data: data["prey"].sum() / data["hunters"].sum())
SWAPPED = {"sd": 1, "mean": 6}
FRAME = {"hunters": [4, 5, 6], "year": [1, 2, 3], "prey": [1, 2, 3]}


@pytest.mark.parametrize(
    "observed",
    [
        pd.Series(SWAPPED),
        pd.Series([6, 1]),
        pd.DataFrame([SWAPPED]),
        pd.Series(SWAPPED).to_frame("value"),
        pl.DataFrame([SWAPPED]),
        pa.Table.from_pylist([SWAPPED]),
        xr.DataArray([1, 6], {"summary": ["sd", "mean"]}),
        xr.Dataset(SWAPPED),
        collections.namedtuple("Observed", SWAPPED)(**SWAPPED),
        np.array((1, 6), [("sd", float), ("mean", float)]),
        np.ma.array([6, 1]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_observation_is_read_by_its_labels(observed):
    assert check_observed(observed, NAMES).tolist() == [6, 1]


@given(st.permutations(["a", "q[0]", "q[1]", "b.c"]))
def test_the_order_of_labels_does_not_matter(order):
    values = pd.Series({"a": 1, "q[0]": 2, "q[1]": 3, "b.c": 4})
    assert check_observed(values[order], list(values.index)).tolist() == [1, 2, 3, 4]


def test_labels_that_are_not_the_summaries_names():
    for labels in (["sd", "maen"], ["SD", "Mean"], ["sd", "sd"]):
        with pytest.raises(ValueError, match=r"Did you mean|twice"):
            check_observed(pd.Series([1, 6], labels), NAMES)
    with pytest.warns(JaxabcWarning, match="taken in order"):
        assert check_observed(pd.Series({"x": 6, "y": 1}), NAMES).tolist() == [6, 1]
    assert check_observed(pd.Series(SWAPPED), ["s[0]", "s[1]"]).tolist() == [1, 6]


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        pd.DataFrame(FRAME),
        pd.DataFrame(FRAME).to_records(),
        pd.DataFrame(FRAME).to_dict("records"),
        pd.DataFrame(FRAME).to_xarray(),
        xr.DataArray(pd.DataFrame(FRAME)),
        pl.DataFrame(FRAME),
        pa.table(FRAME),
    ],
    ids=lambda value: type(value).__name__,
)
def test_data_are_read_by_column_name(data):
    assert COLUMNS.summarize(data).tolist() == [1, 2, 3, 4, 5, 6]
    assert RATIO.summarize(data) == pytest.approx(0.4)


@pytest.mark.parametrize("model", [COLUMNS, RATIO])
@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_a_misspelt_or_unknown_name_in_the_data_is_an_error(model, kind):
    with pytest.raises(ValueError, match="Did you mean 'hunters'"):
        model.summarize(kind({"hunter": [4, 5, 6], "prey": [1, 2, 3]}))
    with pytest.raises(ValueError, match="gives 'prey', 'hunters'"):
        model.summarize(kind({"a": [4, 5, 6], "b": [1, 2, 3]}))


def test_data_of_another_size_are_warned_of():
    with pytest.warns(JaxabcWarning, match=r"shape \(5,\), but the simulator gives \(50,\)"):
        SAMPLE.summarize(np.arange(5.0))
    with pytest.warns(JaxabcWarning, match=r"data\['prey'\] has shape \(2,\)"):
        RATIO.summarize({"prey": jnp.ones(2), "hunters": jnp.ones(3)})
    with pytest.warns(JaxabcWarning, match="Transpose"):
        noisy((2, 3)).summarize(np.ones((3, 2)))
    assert SAMPLE.summarize(pd.DataFrame({"x": np.ones(50)})).tolist() == [1, 0]


NOISE = np.random.default_rng(0).normal(size=50)
TIMES = np.column_stack([1.7e9 + 10 * np.arange(50.0), NOISE])


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (SAMPLE, 1.7e9 + NOISE),
        (SAMPLE, list(1.7e9 + NOISE)),
        (SAMPLE, 3 * 10**9 + np.arange(50)),
        (SAMPLE, 1e300 * NOISE),
        (SAMPLE, 1e-60 * NOISE),
        (noisy(50), 1.7e9 + NOISE),
        (noisy(50, jnp.mean, int), np.full(50, 3 * 10**9)),
        (noisy(50, jnp.sum, int), np.full(50, 10**9)),
        (noisy((50, 2), lambda x: jnp.diff(x[:, 0]).max()), TIMES),
        (RATIO, pd.DataFrame({"prey": 1.7e9 + NOISE[:3], "hunters": 1})),
    ],
)
def test_data_that_32_bits_would_change_are_refused(model, data):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        model.summarize(data)


def test_large_data_that_32_bits_can_serve_give_the_right_value():
    assert SAMPLE.summarize(np.full(50, 3 * 10**9))[0] == pytest.approx(3e9)
    for data in (3e9 + 1e8 * NOISE, 1e5 * (NOISE - NOISE.mean()) ** 2):
        np.testing.assert_allclose(SAMPLE.summarize(data), [data.mean(), data.std()], 1e-5)
    second = noisy((50, 2), lambda x: x[:, 1].std())
    assert second.summarize(TIMES) == pytest.approx(NOISE.std())
    with jax.enable_x64(True):
        assert float(SAMPLE.summarize(1.7e9 + NOISE)[1]) == pytest.approx(NOISE.std())


@pytest.mark.parametrize("observed", [[1e300, 1, 1], [1e-60, 1, 1], 1.7e9 + NOISE[:3]])
def test_an_observation_that_32_bits_would_change_is_refused(observed):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxabc.rejection(KEY, THREE, observed)


def test_draws_that_match_only_by_rounding_are_warned_of():
    model = jaxabc.Model(PRIOR, lambda key, p: 1.7e9 + p["mu"] + jaxabc.random.normal(key))
    with pytest.warns(JaxabcWarning, match="steps of 128.*jax_enable_x64"):
        jaxabc.rejection(KEY, model, [1.7e9 + 1], epsilon=0.1)


def test_a_table_made_elsewhere_loses_no_number_in_silence():
    def reject(params, summaries, observed):
        return jaxabc.Table.from_arrays({"n": params}, summaries).reject([observed], num_samples=30)

    with pytest.raises(ValueError, match=r"'n' has 3000000000.*jax_enable_x64"):
        reject(np.full(50, 3 * 10**9), NOISE, 0)
    with pytest.warns(JaxabcWarning, match="jax_enable_x64"):
        reject(NOISE, 1.7e9 + NOISE, 1.7e9)
    with pytest.warns(JaxabcWarning, match="1 of 50 rows were invalid"):
        assert NOISE[0] not in reject(NOISE, np.ma.masked_equal(NOISE, NOISE[0]), 0).samples["n"]
    counted = jaxabc.Model({"n": dist.Poisson(3.0)}, lambda key, p: jaxabc.random.normal(key))
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxabc.simulate(KEY, counted, params={"n": [3e9]})


GAPS = [
    [1.0, np.nan, 0.5],
    [1.0, None, 0.5],
    [1.0, np.ma.masked, 0.5],
    np.ma.array([1.0, 99.0, 0.5], mask=[0, 1, 0]),
    {"s": np.ma.array([1.0, 99.0, 0.5], mask=[0, 1, 0])},
    {"s[2]": 0.5, "s[0]": 1.0},
    pd.Series([1.0, pd.NA, 0.5], dtype="Float64"),
    pd.Series([1.0, pd.NA, 0.5]),
    pl.Series([1.0, None, 0.5]),
]
GAP, KEPT = GAPS[0], ("s[0]", "s[2]")


@pytest.mark.parametrize("observed", GAPS)
def test_a_gap_is_an_error_that_names_the_option_to_leave_it_out(observed):
    with pytest.raises(ValueError, match=r"'s\[1\]'.*missing=\"omit\""):
        jaxabc.rejection(KEY, THREE, observed)
    model, vector = resolve_observed(THREE, observed, "omit")
    assert (model.summary_names, vector.tolist()) == (KEPT, [1, 0.5])
    assert model is resolve_observed(THREE, GAP, "omit")[0]


def test_masked_data_are_not_used():
    data = np.ma.array([1, 99, 2], mask=[0, 1, 0])
    np.testing.assert_array_equal(THREE.summarize(data), [1, np.nan, 2])
    with pytest.warns(JaxabcWarning, match="masked"):
        assert noisy(3, jnp.nanmean).summarize(data) == 1.5


def test_what_cannot_be_left_out():
    assert resolve_observed(THREE, [1, 2, 3], "omit")[0] is THREE
    for observed, message in [([np.nan] * 3, "Every summary"), ([1, np.inf, 1], "infinity")]:
        with pytest.raises(ValueError, match=message):
            resolve_observed(THREE, observed, "omit")
    with pytest.raises(ValueError, match=r"jax\.jit"):
        jax.jit(lambda x: resolve_observed(THREE, x, "omit")[1])(np.ones(3))


IMPORTANCE = functools.partial(jaxabc.importance_sampling, proposal=PRIOR)


@pytest.mark.parametrize(
    "sampler",
    [jaxabc.rejection]
    + [
        pytest.param(sampler, marks=pytest.mark.slow)
        for sampler in (*list(SAMPLERS.values())[1:], IMPORTANCE)
    ],
)
def test_leaving_a_summary_out_gives_the_posterior_of_the_others(sampler):
    distance = distances.weighted([1, 100, 1])
    posterior = sampler(KEY, THREE, GAP, epsilon=0.15, distance=distance, missing="omit")
    assert posterior.info.summary_names == KEPT
    assert_moments(posterior, "mu", 0.5, 3**-0.5)


def test_a_distance_follows_the_summaries_that_are_kept():
    def between(distance, names=("a", "b", "c"), kept=("a", "c")):
        once = follow_distance(distance, names, kept)
        return float(follow_distance(once, names, kept)(np.array([3.0, 4.0]), np.zeros(2)))

    assert between(distances.weighted([2, 7, 2])) == 10
    assert between(lambda s, o: abs(s[2] - o[2]) + abs(s[1] - o[1])) == 4
    assert between(distances.wasserstein()) == 3.5
    covariance = np.array([[2, 1, 0.5], [1, 3, -1], [0.5, -1, 4]])
    exact = np.sqrt([3, 4] @ np.linalg.solve(covariance[::2, ::2], [3, 4]))
    assert between(distances.mahalanobis(covariance)) == pytest.approx(exact)
    with pytest.raises(ValueError, match="whole points"):
        between(distances.energy(dimension=2), "abcd", "ac")


@pytest.mark.slow
def test_tables_and_checks_take_labels_and_gaps():
    mu = np.random.default_rng(1).normal(size=(4000, 1))
    summaries = mu + np.random.default_rng(2).normal(size=(4000, 3))
    table, other = (
        jaxabc.Table.from_arrays({"mu": mu[:, 0]}, summaries[:, places], summary_names=names)
        for places, names in (([0, 1, 2], THREE.summary_names), ([0, 2], KEPT))
    )
    expected = other.reject([1, 0.5], num_samples=50)
    found = table.reject(GAPS[3], num_samples=50, missing="omit")
    np.testing.assert_array_equal(found.samples["mu"], expected.samples["mu"])
    frame = pd.DataFrame({"s[2]": [0.5], "s[0]": [1.0]})
    np.testing.assert_array_equal(other.reject(frame, num_samples=50).observed, [[1, 0.5]])
    with pytest.raises(ValueError, match="different summaries"):
        table.reject([GAP, [1, 1, 1]], missing="omit")
    both = jaxabc.compare_tables({"a": table, "b": table}, GAP, num_samples=50, missing="omit")
    assert both.posteriors["a"].info.summary_names == KEPT
    assert checks.goodness_of_fit(KEY, table, GAP, missing="omit").predictive.names == KEPT
    assert checks.prior_predictive(KEY, THREE, GAP, missing="omit").names == KEPT
    assert checks.posterior_predictive(KEY, found, model=THREE).names == KEPT


@pytest.mark.slow
@pytest.mark.parametrize("method", ["evidence", "rejection"])
def test_models_are_compared_on_the_summaries_that_are_there(method):
    models = {"near": THREE, "far": THREE.replace(prior={"mu": dist.Normal(2, 1)})}
    found = jaxabc.choose_model(KEY, models, GAP, method=method, epsilon=0.15, missing="omit")
    exact = ((0.75 - 2) ** 2 - 0.75**2) / 3
    assert abs(found.log_bayes_factor("near", "far") - exact) < 4.5 * found.log_bayes_factor_se(
        "near", "far"
    )
