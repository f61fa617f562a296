"""A run under the user's own JAX settings, debugging tools, globals and solvers."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.core.model.model import check_model
from jaxabc.engine.runner import Engine
from tests.samplers.known import NORMAL, SAMPLERS, run

pytestmark = pytest.mark.usefixtures("quick_compiler")
KEY, PRIOR = jax.random.key(0), {"mu": dist.Normal(0, 1)}


def plain(key, params):
    return params["mu"] + jax.random.normal(key, (2,))


PLAIN = jaxabc.Model(PRIOR, plain)
SETTINGS = {
    "disable_jit": jax.disable_jit,
    "mesh": lambda: jax.set_mesh(jax.make_mesh((jax.device_count(),), ("x",))),
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
}


@contextlib.contextmanager
def all_settings():
    with contextlib.ExitStack() as stack:
        for setting in SETTINGS.values():
            stack.enter_context(setting())
        yield


@pytest.mark.parametrize(
    ("setting", "sampler"),
    [(all_settings, "rejection")]
    + [
        pytest.param(setting, sampler, marks=pytest.mark.slow, id=f"{name}-{sampler}")
        for name, setting in SETTINGS.items()
        for sampler in SAMPLERS
    ],
)
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_a_setting_of_jax_changes_no_result(setting, sampler):
    options, model = {"num_samples": 100, "max_simulations": 20_000}, PLAIN.replace()
    with setting():
        found = run(sampler, 0, model, model.summarize([1, 2]), **options)
        mean = float(found.mean("mu"))
    assert mean == pytest.approx(run(sampler, 0, model, [1, 2], **options).mean("mu"))


def test_without_jit_a_simulator_sees_each_draw_as_plain_numbers():
    seen = []

    def watched(key, params):
        seen.append(float(params["mu"]))
        return plain(key, params)

    with jax.disable_jit():
        table = jaxabc.simulate(KEY, jaxabc.Model(PRIOR, watched), 6, keep_data=True)
    np.testing.assert_array_equal(seen[-6:], table.params["mu"])
    np.testing.assert_allclose(table.data, jaxabc.simulate(KEY, PLAIN, 6).summaries, atol=1e-6)


def test_debug_print_gives_a_line_for_each_simulation_in_order(capfd):
    def printing(key, params):
        jax.debug.print("{}", params["mu"])
        return plain(key, params)

    table = jaxabc.simulate(KEY, jaxabc.Model(PRIOR, printing), 6, progress=False)
    jax.effects_barrier()
    np.testing.assert_allclose(
        np.array(capfd.readouterr().out.split(), float), table.params["mu"], 1e-6
    )


def test_a_change_of_matmul_precision_makes_a_new_program():
    seen = []

    def square(x):
        seen.append(jax.config.jax_default_matmul_precision)
        return x @ x

    for precision in (None, "highest", None):
        with jax.default_matmul_precision(precision):
            Engine((), label="").call(square, np.eye(2, dtype=np.float32))
    assert seen == [None, "highest"]


SHIFT, CALLS = 0.0, []


def shift(x, _):
    return x + SHIFT, None


def shifted(key, params):
    CALLS.append(None)
    return jax.lax.scan(shift, plain(key, params), length=1)[0]


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_sees_a_global_that_changed_between_runs(sampler, monkeypatch):
    def excess(sampler):
        posterior = run(sampler, 0, model, [0, 0], epsilon=np.inf, num_samples=1000)
        return float(np.mean(posterior.summaries[:, 0] - posterior.samples["mu"]))

    model = jaxabc.Model(PRIOR, shifted)
    assert abs(excess("rejection")) < 0.2
    monkeypatch.setitem(globals(), "SHIFT", 5.0)
    assert abs(excess(sampler) - 5) < 0.2
    traces = len(CALLS)
    assert abs(excess(sampler) - 5) < 0.2 and len(CALLS) == traces
    monkeypatch.undo()
    assert check_model(model, KEY).simulator(KEY, {"mu": 0.0})[0] == plain(KEY, {"mu": 0.0})[0]


def test_a_model_is_traced_anew_only_for_a_change_that_it_feels():
    options, sizes = types.SimpleNamespace(scale=np.ones(1, "f4"), note="a"), {"n": 2}
    model = jaxabc.Model(PRIOR, lambda key, _: options.scale * jax.random.normal(key, sizes["n"]))
    assert check_model(model, KEY) is model
    options.note = "b"
    assert check_model(model, KEY) is model
    options.scale[...] = 2
    second = check_model(model, KEY)
    assert second is not model and check_model(model, KEY) is second
    sizes["n"] = 3
    assert check_model(model, KEY) is not second and len(model.summary_names) == 3


@pytest.mark.slow
def test_a_solver_that_gives_up_names_the_remedy_and_the_remedy_works():
    diffrax = pytest.importorskip("diffrax")

    def model(throw):
        def explode(key, params):
            term = diffrax.ODETerm(lambda t, y, rate: rate * y**2)
            solution = diffrax.diffeqsolve(
                *(term, diffrax.Tsit5(), 0, 1, 0.1, jnp.ones(()), params["mu"]),
                stepsize_controller=diffrax.PIDController(1e-3, 1e-3),
                max_steps=100,
                throw=throw,
            )
            value = solution.ys[0] + jax.random.normal(key)
            return jnp.where(solution.result == diffrax.RESULTS.successful, value, jnp.nan)

        return jaxabc.Model(PRIOR, explode)

    with pytest.raises(jaxabc.ModelError, match="throw=False") as caught:
        run("rejection", 0, model(True), [1.0], max_simulations=2000)
    assert "filter_jit" not in str(caught.value) and "maximum number" in str(caught.value)
    with pytest.warns(jaxabc.JaxabcWarning, match="invalid"):
        posterior = run("rejection", 0, model(False), [1.0], max_simulations=2000)
    assert posterior.num_invalid / 2000 == pytest.approx(0.159, abs=0.04)


@pytest.mark.slow
def test_keys_are_wrapped_in_the_way_that_jax_0_10_0_has(monkeypatch):
    wrap = jax.random.wrap_key_data
    monkeypatch.setattr(
        jax.random, "wrap_key_data", lambda data, *, impl=None: wrap(data, impl=impl)
    )
    monkeypatch.delattr(jax.random, "key_dtype", raising=False)
    assert len(run("rejection", 0, PLAIN.replace(), [0, 0], epsilon=1).weights) == 1000
    assert Engine((), label="").call(jax.random.split, KEY).dtype == KEY.dtype


@pytest.mark.slow
def test_moves_take_more_particles_than_int32_can_square():
    posterior = run("moves", 0, NORMAL, [1.5], epsilon=1, num_samples=46_341)
    assert 10_000 < posterior.ess <= 46_341
