"""The path of one accelerator, forced on the CPU. test_devices.py has that of a mesh."""

import functools
import json
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from benchmarks.transfers import counting_reads, samplers, watch
from jaxabc.cli import device as checking
from jaxabc.cli.main import main
from jaxabc.engine import programs, resources
from jaxabc.engine.runner import Engine
from tests.engine.on_devices import MOST_BYTES

KEY = jax.random.key(0)
OPTIONS = {"batch_size": 256, "progress": False}
RUNS = samplers(1024)


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.fixture
def forced(monkeypatch):
    monkeypatch.setenv(resources.ACCELERATOR_SWITCH, "1")
    for name in ("interpret", "for_cpu"):
        monkeypatch.setattr(programs, name, lambda *_: pytest.fail("That is for a CPU."))


def numbers(result):
    if isinstance(result, jaxabc.Posterior):
        totals = [result.num_simulations, result.log_evidence]
        return np.concatenate([totals, result.samples["mu"], result.weights])
    return np.array([result.log_estimate, result.num_resamplings])


@pytest.mark.parametrize(
    "read", [np.asarray, np.array, np.sum, jax.device_get, lambda x: np.ones(100) + np.stack([x])]
)
def test_the_count_sees_every_way_of_reading_an_array(read):
    array = jax.device_put(np.ones(100, np.float32))
    with counting_reads() as reads:
        np.asarray(read(array))
    assert sum(reads) >= (4 if read is np.sum else 400)


@pytest.mark.parametrize(
    "name", ["rejection", "sis", *slow("importance", "population", "moves", "mcmc")]
)
def test_only_scalars_come_to_the_host_and_the_result_is_the_cpus(name, request):
    run = functools.partial(RUNS[name], **OPTIONS)
    expected, steps = watch(run)
    assert max(read for read, _ in steps) > 16 * MOST_BYTES  # A CPU's path fails this test.
    request.getfixturevalue("forced")
    found, steps = watch(run)
    assert len(steps) > 1
    for read, state in steps:
        assert 0 < read <= MOST_BYTES
        large = [leaf for leaf in jax.tree.leaves(state) if leaf.nbytes > MOST_BYTES]
        assert large and all(isinstance(leaf, jax.Array) for leaf in large)
    np.testing.assert_allclose(numbers(found), numbers(expected), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_latent_states_stay_on_the_device(forced):
    model = jaxabc.models.sequences(augmented=True)
    observed = np.asarray(jaxabc.simulate(KEY, model, 1, batch_size=1).summaries[0])
    options = {"method": "moves", "num_samples": 64, "max_simulations": 3000, "num_moves": 8}
    with pytest.warns(jaxabc.JaxabcWarning):
        _, steps = watch(lambda: jaxabc.smc(KEY, model, observed, epsilon=0, **options, **OPTIONS))
    assert len(steps) > 1 and max(read for read, _ in steps) <= MOST_BYTES


def test_what_every_step_reads_is_sent_once(forced, monkeypatch):
    engine, inputs, sent, put = Engine(KEY, label=""), np.ones(999, np.float32), [], jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda x, *to: sent.append(np.size(x)) or put(x, *to))

    def step(state):
        total = engine.call(jnp.add, inputs, state.total)
        return types.SimpleNamespace(total=total, status=np.int32(-1 if total[0] < 5 else 0))

    engine.drive(step, types.SimpleNamespace(total=np.float32(0), status=np.int32(-1)))
    assert sent.count(999) == 1


def test_steps_are_paced_by_the_work_and_not_by_its_dispatch(forced, monkeypatch):
    """On a clock that only waiting moves, a unit of work takes a millisecond."""
    now = [0.0]

    class Pending(int):
        def block_until_ready(self):
            now[0] += self / 1000

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    engine = Engine(KEY, label="")
    limits = [engine.paced("", 1, lambda limit: (Pending(limit), limit)) for _ in range(6)]
    assert 200 <= limits[-1] <= max(limits) <= 260


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
@pytest.mark.parametrize("sampler", [jaxabc.rejection, functools.partial(jaxabc.mcmc, thin=10**6)])
def test_max_seconds_holds(forced, sampler):
    def simulate(key, params):
        return params["mu"] + jax.random.normal(key, 500).mean()

    model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulate)
    options = {"max_simulations": 1e15, "max_seconds": 2, **OPTIONS}
    options |= {} if sampler is jaxabc.rejection else {"epsilon": 0.5}
    for _ in range(2):  # The first compiles.
        started = time.monotonic()
        assert sampler(KEY, model, [0.0], **options).status == jaxabc.Status.MAX_SECONDS
    assert time.monotonic() - started < 10


def test_host_arrays_are_checked_against_the_hosts_memory(monkeypatch):
    model = RUNS["rejection"].args[1]
    monkeypatch.setattr(resources, "memory_bytes", lambda device: 10**12)
    monkeypatch.setattr(resources, "host_memory_bytes", lambda: 10**4)
    for request in (
        lambda: jaxabc.simulate(KEY, model, 10**4),
        lambda: jaxabc.infer(KEY, model, [0.0]),
        lambda: jaxabc.learn_summary(KEY, model),
    ):
        with pytest.raises(MemoryError):
            request()
    monkeypatch.setattr(resources, "memory_bytes", lambda device: 10**4)
    monkeypatch.setattr(resources, "host_memory_bytes", lambda: 10**12)
    resources.check_memory(10**9, "A table")
    with pytest.raises(MemoryError):
        RUNS["rejection"]()


def test_the_command_tells_right_from_wrong_and_goes_on_after_a_crash(monkeypatch, capsys):
    paths = []

    def case(miss, *_, **__):
        paths.append(resources.runs_as_cpu(jax.devices()[0]))
        return checking.Outcome(10, 1 / miss)

    misses = {"crash": 0, "wrong": 0.1, "nan": np.nan, "right": 1}
    cases = {name: functools.partial(case, miss) for name, miss in misses.items()}
    monkeypatch.setattr(checking, "CASES", cases)
    assert main(["check-device", "--json"]) == 1
    verdicts = [row["verdict"] for row in json.loads(capsys.readouterr().out)["cases"].values()]
    assert verdicts[0] == "FAILED" and "WRONG" in verdicts[1] and "WRONG" in verdicts[2]
    assert main(["check-device", "--only", "right"]) == 0
    assert "no accelerator" in capsys.readouterr().out
    assert paths[-4:] == [False, False, True, True]


@pytest.mark.slow
def test_the_command_finds_a_wrong_posterior(monkeypatch):
    assert main(["check-device", "--only", "rejection"]) == 0
    monkeypatch.setattr(checking, "_NOISE", 0.33)  # The model was traced with 0.3.
    assert main(["check-device", "--only", "rejection"]) == 1
