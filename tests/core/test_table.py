import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxabc
from jaxabc import Table
from jaxabc.core.tables.nearest import Nearest
from jaxabc.core.tables.quantiles import streaming_quantiles
from jaxabc.engine.simulation import Simulations
from tests.io.models import KEY, MEAN, MODEL, OBSERVED, SD, assert_same_rows

ROWS = 200_000


@pytest.fixture(scope="module")
def table():
    return jaxabc.simulate(KEY, MODEL, ROWS)


def test_a_table_has_the_users_names(table):
    assert len(table) == ROWS and table.summaries.shape == (ROWS, 2)
    assert (list(table.params), table.summary_names) == (["mu"], ("first", "mu"))
    np.testing.assert_array_equal(table.records["positive"], table.summaries > 0)
    assert "200,000 simulations" in repr(table) and table.data is None
    columns = ["mu", "positive[0]", "positive[1]", "first", "summary.mu"]
    assert list(table[:3].to_pandas().columns) == columns


def test_rejection_gives_the_exact_posterior_and_evidence(table):
    posterior = table.reject(OBSERVED, epsilon=0.1)
    count = len(posterior.weights)
    assert float(posterior.mean("mu")) == pytest.approx(MEAN, abs=4 * SD / count**0.5)
    assert float(posterior.std("mu")) == pytest.approx(SD, rel=4 / (2 * count) ** 0.5)
    density = dist.MultivariateNormal(0, np.eye(2) + 1.0).log_prob(np.array(OBSERVED))
    exact = density + np.log(np.pi * 0.1**2)
    assert float(posterior.log_evidence) == pytest.approx(
        float(exact), abs=4 * float(posterior.log_evidence_se)
    )


@pytest.mark.parametrize(
    "options", [{}, {"epsilon": 0.2, "kernel": "gaussian", "distance": "manhattan"}]
)
def test_a_table_keeps_the_draws_that_the_sampler_keeps(table, options):
    ours = table.reject(OBSERVED, num_samples=300, **options)
    theirs = jaxabc.rejection(
        KEY, MODEL, OBSERVED, num_samples=300, max_simulations=ROWS, **options
    )
    np.testing.assert_allclose(
        np.sort(ours.samples["mu"]), np.sort(theirs.samples["mu"]), atol=1e-6
    )
    np.testing.assert_allclose(np.sort(ours.distances), np.sort(theirs.distances), atol=1e-5)
    assert float(ours.epsilon) == pytest.approx(float(theirs.epsilon), rel=1e-4)


def test_many_observations_in_one_pass_match_brute_force(table):
    observed = table.summaries[:70] + 0.01
    batch = table.reject(observed, num_samples=20, distance="euclidean")
    assert batch.mean("mu").shape == (70,) and (batch.num_simulations == ROWS).all()
    for number in (0, 63, 69):
        distances = np.linalg.norm(table.summaries - observed[number], axis=1)
        nearest = np.argsort(distances)[:20]
        np.testing.assert_array_equal(batch.samples["mu"][number], table.params["mu"][nearest])
        np.testing.assert_allclose(batch.distances[number], distances[nearest], rtol=1e-4)


@given(
    arrays(np.float32, st.integers(1, 200), elements=st.sampled_from([0, 1, 2, 3, 4, np.inf])),
    st.integers(1, 20),
    st.integers(1, 50),
    st.sampled_from([None, 2.0]),
)
def test_any_cut_into_blocks_keeps_the_same_rows_and_counts_ties(reach, size, step, epsilon):
    kept = Nearest(size, epsilon, independent=True)
    for start in range(0, len(reach), step):
        kept.offer(start, reach[start : start + step])
    kept.settle()
    score = reach if epsilon is None else np.where(reach <= epsilon, epsilon, np.inf)
    expected = [row for row in np.argsort(score, kind="stable")[:size] if score[row] < np.inf]
    assert kept.rows[0].tolist() == sorted(expected)
    assert kept.num_accepted == np.sum(score <= score[expected].max(initial=-1))


def test_ties_in_a_sorted_table_do_not_favour_its_first_rows():
    sorted_table = Table.from_arrays({"p": np.linspace(0, 1, 4000)}, np.zeros(4000))
    for epsilon in (None, 0):
        posterior = sorted_table.reject([0], num_samples=400, epsilon=epsilon)
        assert float(posterior.mean("p")) == pytest.approx(0.5, abs=4 / (12 * 400) ** 0.5)
        assert posterior.log_evidence == 0


def test_invalid_rows_shortfalls_and_unreachable_tolerances():
    small = Table.from_arrays({"k": np.arange(4)}, {"x": [0.0, 1.0, np.nan, 3.0]})
    with pytest.warns(jaxabc.JaxabcWarning) as caught:
        posterior = small.reject({"x": 1.0}, epsilon=1, num_samples=3)
    assert ["1 of 4 rows" in str(caught[0].message), "only 2 of 3" in str(caught[1].message)] == [
        1,
        1,
    ]
    assert posterior.samples["k"].tolist() == [1, 0] and posterior.num_invalid == 1
    assert posterior.status == jaxabc.Status.MAX_SIMULATIONS
    with pytest.raises(jaxabc.SamplingError, match="smallest distance seen was 2"):
        small.reject([5.0], epsilon=1)
    with pytest.warns(jaxabc.JaxabcWarning) as caught:
        batch = small.reject([[0.5], [9.0]], epsilon=1)
    assert "1 of 2 observations" in str(caught[1].message) and batch.ess.tolist() == [2, 0]
    for epsilon in (None, 1):
        with pytest.raises(jaxabc.SamplingError, match="invalid"):
            small[[2, 2, 2, 2]].reject([0.0], epsilon=epsilon)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.reject([1, 2, 3]), "of length 2"),
        (lambda t: t.reject([[1, 2], [0, 1]], distance="relative"), "'first' is zero"),
        (lambda t: t.reject(OBSERVED, epsilon=-1), "zero or more"),
        (lambda t: t[:5].reject(OBSERVED, kernel="gaussian"), "pass key="),
        (lambda t: t.quantile("frist", 0.5), "Did you mean"),
        (lambda t: t.take([ROWS]), "only 200,000 rows"),
        (lambda t: Table.from_arrays({"a": [1, 2]}, np.zeros((3, 2))), "same number of rows"),
        (lambda t: Table.from_arrays(np.zeros(3), np.zeros(3)), "dict of arrays"),
        (lambda t: jaxabc.simulate(KEY, MODEL, 1e13), "jaxabc.sweep"),
        (lambda t: jaxabc.simulate(KEY, MODEL, params={"nu": [1.0]}), "no parameter 'nu'"),
    ],
)
def test_errors_say_what_to_write(table, call, message):
    with pytest.raises((ValueError, TypeError, LookupError, MemoryError), match=message):
        call(table)


@given(st.data(), st.sampled_from([np.float32, np.float64]), st.integers(1, 40))
def test_streaming_quantiles_are_exact(data, dtype, step):
    values = data.draw(arrays(dtype, st.tuples(st.integers(1, 60), st.just(2))))
    levels = np.array([0, 0.125, 0.5, 0.75, 1])
    blocks = [values[start : start + step] for start in range(0, len(values), step)]
    found = streaming_quantiles(lambda: blocks, levels, 2, values.dtype)
    for column, quantiles in zip(values.T, found.T, strict=True):
        known = np.sort(column[~np.isnan(column)])
        ranks = np.maximum(np.ceil(levels * len(known)).astype(int), 1) - 1
        np.testing.assert_array_equal(quantiles, known[ranks] if len(known) else np.nan)


def test_predictive_quantiles(table):
    expected = np.quantile(table.summaries, [0.025, 0.5], axis=0, method="inverted_cdf")
    np.testing.assert_array_equal(table.predictive_quantiles([0.025, 0.5]), expected)
    assert table.quantile("first", 0.5) == expected[1, 0]
    assert table.quantile("mu", 1) == table.params["mu"].max()


def test_data_frames_and_priors_describe_a_foreign_table():
    frame = pd.DataFrame({"p": [0.1, 0.9], "k": [1, 2], "<b>x": [3, 4]})
    found = Table.from_arrays(frame[["p", "k"]], frame[["<b>x"]], prior={"p": dist.Beta(1, 1)})
    assert [support.kind for support in found.info.supports] == ["interval", "integer"]
    assert "&lt;b&gt;x" in found._repr_html_()


def test_simulate_inside_jit_and_at_another_batch_size(table):
    inside = jax.jit(lambda key: jaxabc.simulate(key, MODEL, 50, batch_size=7))(KEY)
    assert isinstance(inside.summaries, jnp.ndarray)
    np.testing.assert_allclose(inside.summaries, table.summaries[:50], atol=1e-5)


def test_ctrl_c_keeps_the_finished_rows(table, monkeypatch):
    rows = Simulations.rows

    def interrupted(self, start, *rest):
        if start:
            raise KeyboardInterrupt
        return rows(self, start, *rest)

    monkeypatch.setattr(Simulations, "rows", interrupted)
    with pytest.warns(jaxabc.JaxabcWarning, match="stopped early"):
        found = jaxabc.simulate(KEY, MODEL, 10 * ROWS)
    assert found.status == jaxabc.Status.INTERRUPTED
    assert_same_rows(found, table[: len(found)])
