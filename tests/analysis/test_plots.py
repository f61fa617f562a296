import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.patches import StepPatch
from matplotlib.text import Text
from scipy import stats

import jaxabc
from jaxabc import plots
from jaxabc.checks.choice import Confusion
from jaxabc.checks.fit import GoodnessOfFit
from jaxabc.checks.predictive import Predictive
from jaxabc.checks.ranks import Calibration
from jaxabc.checks.tolerances import CrossValidation
from jaxabc.core.priors.supports import Support
from jaxabc.plots.canvas import Bins
from tests.analysis.posteriors import posterior_of

matplotlib.use("Agg")

GENERATOR = np.random.default_rng(0)
X = GENERATOR.uniform(size=4000)
RANKS = GENERATOR.uniform(size=(200, 1))
AWKWARD = r"_cost in $ or $\notacommand^{ <b>"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def histograms(panel):
    return [patch.get_data() for patch in panel.patches if isinstance(patch, StepPatch)]


def curve_of(name):
    fields = (np.array([-3.0, -1.0, -2.0]), np.ones(3), np.ones(3), np.array([False, True, True]))
    return jaxabc.LikelihoodCurve({name: np.array([3.0, 1.0, 2.0])}, {name: 1.0}, *fields, None)


def comparison_of(name):
    shares = {name: 1.0, "b": 0.0}
    return jaxabc.Comparison(*[shares] * 5, {"b": 0.003}, {})


def calibration_of(name):
    one = np.ones(1)
    return Calibration((name,), RANKS, one, one[None], one, one, one, one, 0.01)


def test_marginals_respect_weights_and_stop_at_the_support():
    posterior = posterior_of({"p": X}, X, supports=(Support("interval", 0, 1),))
    ((density, edges, _),) = histograms(posterior.plot(bins=10).axes[0])
    np.testing.assert_allclose(edges, np.linspace(0, 1, 11))
    np.testing.assert_allclose(density, edges[1:] + edges[:-1], rtol=0.25)
    assert density @ np.diff(edges) == pytest.approx(1)


def test_the_prior_is_drawn_as_a_density_on_the_same_scale():
    prior = {"rate": dist.LogNormal(0.0, 3.0), "k": dist.Categorical(np.array([0.2, 0.8]))}
    model = jaxabc.Model(prior, lambda key, params: jaxabc.random.uniform(key))
    samples = {"rate": np.exp(3 * stats.norm.ppf(X)), "k": (X > 0.5).astype(int)}
    wide, whole = posterior_of(samples, model=model).plot(truth={"k": 1}).axes
    rates, heights = wide.lines[0].get_data()
    assert wide.get_xscale() == "log"
    np.testing.assert_allclose(heights, stats.norm.pdf(np.log(rates), 0, 3), rtol=1e-3)
    assert histograms(wide)[0].values.max() == pytest.approx(heights.max(), rel=0.2)
    density, edges, _ = histograms(whole)[1]
    assert density[edges[:-1] == 0.5] == pytest.approx(0.8, abs=0.01)
    assert whole.lines[0].get_xdata()[0] == 1


def test_pairs_respect_weights():
    figure = plots.pairs(posterior_of({"x": X, "y": X[::-1]}, X > 0.5))
    mesh = figure.axes[1].collections[0]
    right_edges = mesh.get_coordinates()[0, 1:, 0]
    assert mesh.get_array().sum() == pytest.approx(1)
    assert not mesh.get_array().filled(0)[:, right_edges < 0.5].any()


@given(
    st.lists(st.floats(-1e9, 1e9, width=32), min_size=1, max_size=30), st.sampled_from([1, 1e-13])
)
def test_bins_hold_any_draws(values, scale):
    values = np.array(values) * scale
    bins = Bins(values, np.ones(len(values)))
    assert np.all(bins.widths > 0)
    assert bins.density(values, np.ones(len(values))) @ bins.widths == pytest.approx(1)


def test_traces_show_the_chains_and_history_the_generations():
    chains = posterior_of({"x": X[:103]}, num_chains=10, diagnostics={"r_hat/x": 1.25})
    (panel,) = plots.traces(chains, max_chains=3).axes
    np.testing.assert_allclose([line.get_ydata() for line in panel.lines], chains.chains("x")[:3])
    assert panel.get_title("right") == "R-hat 1.250"
    row = np.array([9.0, 0.5, 0.0, np.nan])
    history = dict.fromkeys(["epsilon", "num_simulations", "acceptance_rate", "ess"], row)
    tolerance = plots.history(posterior_of({"x": X}, history=history)).axes[0]
    np.testing.assert_array_equal(tolerance.lines[0].get_ydata(), row[:3])
    assert tolerance.get_yscale() == "linear"


def test_the_band_of_a_rank_histogram_is_the_binomial_one():
    (panel,) = plots.calibration(calibration_of("x"), bins=10).axes
    band, *bars = panel.patches
    assert (band.get_y(), band.get_y() + band.get_height()) == stats.binom.interval(0.99, 200, 0.1)
    assert [bar.get_height() for bar in bars] == list(np.histogram(RANKS, 10, (0, 1))[0])


def test_ternary_circles_have_areas_in_proportion_to_counts():
    rows = [[0, 0, 7]] * 5 + [[50, 50, 0]] * 2 + [[0.5, 0.499, 0.001]]
    circles = plots.ternary(rows).axes[0].collections[0]
    order = np.argsort(circles.get_sizes())
    np.testing.assert_allclose(circles.get_sizes()[order] / circles.get_sizes().min(), [1, 2, 5])
    np.testing.assert_allclose(circles.get_offsets()[order[1:]], [[0.5, 0], [0.5, 0.75**0.5]])


def test_a_curve_is_solid_only_where_it_is_trusted():
    dotted, solid, _ = curve_of("theta").plot().axes[0].lines
    np.testing.assert_array_equal(dotted.get_data(), [[1, 2, 3], [-1, -2, -3]])
    np.testing.assert_array_equal(solid.get_ydata(), [-1, -2, np.nan])


def predictive_of(name):
    return Predictive("prior", (name,), np.array([7.0]), X[:, None])


def cross_validation_of(name):
    column = np.ones((2, 1))
    return CrossValidation((name,), np.array([10, 100]), column[:, 0], *[column] * 4)


@pytest.mark.parametrize(
    "draw",
    [
        lambda name: plots.marginals({name: posterior_of({name: X})}),
        lambda name: plots.pairs(posterior_of({"x": X, name: X})),
        lambda name: plots.traces(posterior_of({name: X}, num_chains=2)),
        lambda name: predictive_of(name).plot(),
        lambda name: calibration_of(name).plot(),
        lambda name: cross_validation_of(name).plot(),
        lambda name: Confusion((name, "b"), np.eye(2, dtype=int), np.eye(2)).plot(),
        lambda name: comparison_of(name).plot(),
        lambda name: plots.likelihood_curves({name: [curve_of(name)] * 2}, log=False),
        lambda name: plots.ternary({name: np.eye(3)}, names=[name, "b", "c"]),
    ],
)
def test_names_stay_plain_text(draw):
    figure = draw(AWKWARD)
    figure.savefig(io.BytesIO(), format="svg")
    assert any(AWKWARD in text.get_text() for text in figure.findobj(Text))


def test_an_observation_far_from_the_simulations_stays_in_view():
    fit = GoodnessOfFit(7.0, X, 0.01, predictive_of("s"))
    for figure in (fit.plot(), fit.predictive.plot()):
        assert figure.axes[0].get_xlim()[1] > 7 == figure.axes[0].lines[0].get_xdata()[0]


def test_a_model_with_no_draw_shows_its_bound():
    assert [text.get_text() for text in comparison_of("a").plot().axes[0].texts] == ["1", "< 0.003"]


def test_too_many_panels_are_cut_with_a_warning():
    with pytest.warns(jaxabc.JaxabcWarning, match="first 12 of 1000"):
        plots.traces(posterior_of({"x": np.ones((8, 1000))}, num_chains=2))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda posterior: posterior.plot(names="thetta"), "Did you mean 'theta'"),
        (lambda posterior: posterior.plot(truth={"mu": 1}), "No parameter or record 'mu'"),
        (plots.history, "Only smc has a history"),
        (plots.traces, "Only mcmc has chains"),
        (plots.calibration, "Expected a result of checks.calibration"),
        (lambda _: plots.ternary(np.ones((5, 4))), "three parts"),
        (lambda _: plots.ternary([[1, 0, 0], [0, 0, 0]]), "Row 1"),
    ],
)
def test_errors_say_what_to_write(draw, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(posterior_of({"theta": X}))
