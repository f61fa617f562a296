import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc import models
from jaxabc.models.paths import lattice
from tests.models.exact_paths import walk_average


def run(process, seed=0, **options):
    return jaxabc.sis(jax.random.key(seed), process, num_particles=4000, progress=False, **options)


def test_the_linear_solve_gives_the_known_value():
    assert walk_average((100, 100), (25, 25), lambda x, y: y == 100) == pytest.approx(
        0.067978, abs=1e-6
    )


@pytest.mark.parametrize("resample", ["stopping_times", "steps", "never"])
@pytest.mark.slow
def test_the_papers_dirichlet_problem(resample):
    options = {"every": 100} if resample == "steps" else {}
    result = run(models.dirichlet_walk(), resample=resample, cv2_bound=0.3, **options)
    assert abs(result.estimate - 0.067978) < 4 * result.estimate_se < 0.02
    assert np.all(result.states.y[result.weights > 0] == 100)
    if resample == "stopping_times":
        assert result.num_stages == 15
        assert result.num_resamplings == np.sum(result.cv2[:-1] > 0.3) > 0


@pytest.mark.parametrize(
    ("start", "drift"), [((70, 9), (0.02, -0.01)), ((4, 15), -0.03), ((99, 1), (-0.01, 0.0))]
)
def test_any_grid_start_drift_and_signed_boundary(start, drift):
    def boundary(x, y):
        return np.cos(3 * x) - 2 * y * x

    result = run(models.dirichlet_walk((100, 20), start, drift, boundary=boundary, line_spacing=2))
    exact = walk_average((100, 20), start, lambda x, y: boundary(x / 100, y / 20))
    assert abs(result.estimate - exact) < 4 * result.estimate_se < 0.2
    assert np.isnan(result.log_estimate) == (exact < 0)


def test_unweighted_walks_leave_where_and_when_they_should():
    process = models.dirichlet_walk(100, (3, 10), 0, boundary={"left": np.arange(101), "bottom": 7})
    result = run(process, resample="never")
    exact = walk_average((100, 100), (3, 10), lambda x, y: np.where(x == 0, y, 7 * (y == 0)))
    assert abs(result.estimate - exact) < 4 * result.estimate_se
    with pytest.warns(jaxabc.JaxabcWarning, match="step limit"):
        short = run(process, resample="never", max_steps=4)
    out = 1 / 4**3 + 6 / 4**4  # three steps left, perhaps with one up or down among them
    assert abs(4000 - short.num_truncated - 4000 * out) < 4 * np.sqrt(4000 * out)
    assert np.all(np.abs(short.states.x - 3) + np.abs(short.states.y - 10) <= 4)


@pytest.mark.parametrize("drift", [None, (0.07, -0.11)])
def test_a_block_of_steps_has_the_law_of_single_steps(drift):
    walls, limit, count = (3, 70, 5, 2), 45, 100_000
    keys = jax.random.split(jax.random.key(0), count)
    found = jax.jit(jax.vmap(lambda key: lattice.walk(key, walls, limit, drift)))(keys)
    a, b = drift or (0, 0)
    mass, ends = np.zeros((74, 8)), np.zeros((74, 8, limit + 1))
    mass[3, 5] = 1
    for time in range(1, limit + 1):
        moves = ((0.25 + a, 1, 0), (0.25 - a, -1, 0), (0.25 + b, 1, 1), (0.25 - b, -1, 1))
        ends[..., time] = sum(p * np.roll(mass, shift, axis) for p, shift, axis in moves)
        mass = np.pad(ends[1:-1, 1:-1, time], 1) * (time < limit)
        ends[..., time] -= mass
    seen = np.zeros(ends.shape)
    np.add.at(
        seen, (np.asarray(found.dx) + 3, np.asarray(found.dy) + 5, np.asarray(found.steps)), 1
    )
    assert not seen[ends == 0].any()
    common = count * ends > 10
    observed, expected = (np.append(x[common], x[~common].sum()) for x in (seen, count * ends))
    assert stats.chisquare(observed, expected).pvalue > 1e-4


def test_lattice_walks_have_the_exact_mean_exit_point_and_time():
    model, drift = models.lattice_walks((30, 12), (20, 4), num_walks=10), (0.03, -0.02)
    keys = jax.random.split(jax.random.key(0), 2000)
    simulate = jax.jit(jax.vmap(model.simulator, (0, None)))
    exits = np.asarray(simulate(keys, {"drift_x": drift[0], "drift_y": drift[1]})).reshape(-1, 3)
    targets = ((lambda x, y: x, 0), (lambda x, y: y, 0), (lambda x, y: 0 * x, 1))
    exact = [walk_average((30, 12), (20, 4), value, drift, cost) for value, cost in targets]
    assert np.all(np.abs(exits.mean(0) - exact) < 4 * exits.std(0) / np.sqrt(len(exits)))
    assert jnp.isnan(simulate(keys, {"drift_x": 0.3, "drift_y": 0.0})).all()


@pytest.mark.slow
def test_abc_recovers_the_drift():
    model, truth = models.lattice_walks(), {"drift_x": 0.02, "drift_y": -0.01}
    observed = model.summarize(jax.jit(model.simulator)(jax.random.key(1), truth))
    posterior = jaxabc.rejection(
        jax.random.key(0), model, observed, num_samples=100, max_simulations=3e4, progress=False
    )
    for name, value in truth.items():
        assert abs(posterior.mean(name) - value) < 4 * posterior.std(name) < 0.025


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": (25, 100)}, "not inside the grid: x must be from 1 to 99"),
        ({"size": 20}, "not inside the grid"),
        ({"start": (0.25, 0.25)}, "whole steps"),
        ({"size": 1.5}, "whole number"),
        ({"drift": 0.25}, "strictly between"),
        ({"boundary": {"north": 1}}, "keys among"),
        ({"boundary": {"top": [1, 2]}}, "101 values"),
        ({"boundary": {"top": np.nan}}, "NaN"),
    ],
)
def test_bad_dirichlet_problems(options, message):
    with pytest.raises(ValueError, match=message):
        models.dirichlet_walk(**options)
