import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from jaxabc.models.genetics.demographies import DEMOGRAPHIES, Demography, get_demography

AGES = np.geomspace(1e-6, 10, 15).astype(np.float32)
TYPICAL = {"size": 3000.0, "r": 0.004, "t_g": 700.0, "s": 0.05, "t_b": 90.0}

# Equations 31 to 34, as log N(t).
LOG_SHRINKAGE = {
    "constant": lambda t, p, xp: 0 * t,
    "ancestral_growth": lambda t, p, xp: p["r"] * xp.maximum(p["t_g"] - t, 0),
    "exponential": lambda t, p, xp: -p["r"] * t,
    "sudden": lambda t, p, xp: xp.log(p["s"]) * (t >= p["t_g"]),
    "bottleneck": lambda t, p, xp: xp.log(p["s"]) * ((t >= p["t_g"]) & (t < p["t_g"] + p["t_b"])),
}


def age_at(time, name, params):
    """The integral of 1 / N from 0 to `time`, by quadrature."""
    start = params["t_g"]
    knots = [start, start + params["t_b"], start - 30 / max(params["r"], 1e-9)]
    rate = lambda t: np.exp(-LOG_SHRINKAGE[name](t, params, np)) / params["size"]  # noqa: E731
    return integrate.quad(rate, 0, time, points=[t for t in knots if 0 < t < time], epsabs=0)[0]


def assert_inverts_the_integral(name, params):
    times = np.asarray(jax.jit(get_demography(name).generations)(AGES, params), float)
    for age, time in zip(AGES, times, strict=True):
        assert (
            age_at(time * (1 - 3e-4), name, params) < age < age_at(time * (1 + 3e-4), name, params)
        )


@pytest.mark.parametrize("name", DEMOGRAPHIES)
@given(
    size=st.floats(1, 1e8),
    r=st.floats(1e-9, 0.1),
    t_g=st.floats(0.01, 1e4),
    s=st.floats(0.01, 1),
    t_b=st.floats(1, 1e4),
)
def test_times_invert_the_integral_of_the_merging_rate(name, size, r, t_g, s, t_b):
    assert_inverts_the_integral(name, {"size": size, "r": r, "t_g": t_g, "s": s, "t_b": t_b})


@pytest.mark.parametrize(
    "changes", [{"r": 0.1, "t_g": 1e4}, {"r": 0.0}, {"t_g": 0.0}, {"r": -0.002}], ids=str
)
def test_growth_that_overflows_or_vanishes_or_is_a_decline(changes):
    assert_inverts_the_integral("ancestral_growth", TYPICAL | changes)


def own(name, **options):
    size = lambda t, p: p["size"] * jnp.exp(LOG_SHRINKAGE[name](t, p, jnp))  # noqa: E731
    return jax.jit(Demography.from_size(size, {}, **options).generations)


@pytest.mark.parametrize(
    ("name", "changes"), [("exponential", {}), ("ancestral_growth", {"r": 0.1, "t_g": 2000.0})]
)
def test_a_size_function_is_within_its_bound_though_it_overflows(name, changes):
    params = TYPICAL | changes
    exact = get_demography(name).generations(AGES, params)
    np.testing.assert_allclose(own(name)(AGES, params), exact, rtol=4e-3 if changes else 1e-4)


def test_declared_jumps_catch_a_bottleneck_shorter_than_a_cell():
    params = TYPICAL | {"t_b": 1.0, "s": 0.001}
    times = own("bottleneck", jumps=lambda p: (p["t_g"] + p["t_b"], p["t_g"]))(AGES, params)
    np.testing.assert_allclose(times, get_demography("bottleneck").generations(AGES, params), 1e-4)


@pytest.mark.parametrize("later", [np.inf, -1.0, np.nan])
def test_mergers_that_never_happen_are_nan(later):
    history = Demography.from_size(lambda t, p: jnp.where(t < 100, 100.0, later), {})
    times = jax.jit(history.generations)(jnp.array([0.5, 2.0]), {})
    np.testing.assert_allclose(times, [50, np.nan], rtol=1e-5)


def test_priors_have_the_papers_means():
    prior = {**get_demography("bottleneck").prior, **get_demography("exponential").prior}
    means = {name: float(distribution.mean) for name, distribution in prior.items()}
    expected = {"size": np.exp(10.5), "r": 0.005, "t_g": 1000, "s": 0.5, "t_b": 1000}
    assert means == pytest.approx(expected, rel=1e-5)


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match=r"'bottleneck'.*from_size"):
        get_demography("botleneck")
    with pytest.raises(ValueError, match="increasing"):
        Demography.from_size(lambda t, p: 1.0, {}, time_range=(5, 1))
