"""Simulations that raise, overrun or crash; Ctrl-C; and other people's executors."""

import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest

import jaxabc
from tests.python.normal import KEY, OBSERVED, PRIOR, counted, simulate, summary

pytestmark = pytest.mark.usefixtures("unoptimised")
ROOT = Path(__file__).resolve().parents[2]


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_all_end(pids):
    deadline = time.monotonic() + 10
    while any(map(is_running, pids)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert pids and not any(map(is_running, pids))


def test_failures_are_invalid_and_cost_no_other_simulation(tmp_path):
    log, programs = tmp_path / "calls", tmp_path / "programs"

    def simulator(rng, params):
        with open(log, "a") as file:
            print(params["x"], file=file)
        if params["x"] == 3:
            raise ZeroDivisionError("three")
        if params["x"] == 5:
            os.kill(os.getpid(), signal.SIGKILL)
        if params["x"] == 6:
            sys.exit(1)
        if params["x"] == 20:
            program = subprocess.Popen(["sleep", "600"])
            programs.write_text(str(program.pid))
            program.wait()
        if params["x"] == 21:
            time.sleep(0.3)  # Late, but in time.
        return {8: None, 9: [1.0, 2.0]}.get(params["x"], params["x"] + 0 * rng.random())

    prior = {"x": PRIOR["mu"]}
    model = jaxabc.Model.from_python(prior, simulator, timeout=1.5, workers=1)
    with pytest.warns(jaxabc.JaxabcWarning) as caught:
        table = jaxabc.simulate(KEY, model, params={"x": np.arange(40)}, progress=False)
    expected = np.where(np.isin(np.arange(40), [3, 5, 6, 8, 9, 20]), np.nan, np.arange(40))
    np.testing.assert_array_equal(table.summaries[:, 0], expected)
    np.testing.assert_array_equal(np.loadtxt(log)[1:], np.arange(40))
    (message,) = (str(warning.message) for warning in caught)
    assert "{'x': 3.0}" in message and "Traceback" in message and "three" in message
    assert_all_end([int(programs.read_text())])


@pytest.mark.slow
def test_a_sampler_counts_failures_and_shows_one_in_each_run():
    def simulator(rng, params):
        return simulate(rng, params) if params["mu"] > 1 else params["misspelt"]

    model, calls = counted(simulator)
    for _ in range(2):
        calls.clear()
        with pytest.warns(jaxabc.JaxabcWarning) as caught:
            fit = jaxabc.rejection(KEY, model, [1.5], num_samples=20, max_simulations=1000)
        assert sum("KeyError: 'misspelt'" in str(warning.message) for warning in caught) == 1
        assert len(calls) == 1000
        assert fit.num_invalid == sum(params["mu"] <= 1 for params in calls)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "options", "message"),
    [
        (lambda rng, params: 1 / 0, {}, "(?s)were invalid.*'mu'.*ZeroDivisionError"),
        (lambda rng, params: np.nan, {}, "gave None or NaN"),
        (lambda rng, params: object(), {}, "Pass a summary"),
        (lambda rng, params: rng.normal(size=3), {"batched": True}, "each of its 256"),
        (functools.partial(print, threading.Lock()), {}, "cannot be sent"),
    ],
)
def test_a_model_that_cannot_work_says_why(simulator, options, message):
    with pytest.raises(jaxabc.ModelError, match=message):
        jaxabc.simulate(KEY, jaxabc.Model.from_python(PRIOR, simulator, **options), 10)


@pytest.mark.slow
def test_numpys_own_generator_is_warned_of():
    model, _ = counted(lambda rng, params: np.random.normal(params["mu"], 1, 10))
    with pytest.warns(jaxabc.JaxabcWarning, match="draws from np.random"):
        jaxabc.simulate(KEY, model, 5)


@pytest.mark.slow
def test_a_run_sees_values_as_they_are_now():
    settings = {"shift": 0}
    model = jaxabc.Model.from_python(PRIOR, lambda rng, _: rng.random() + settings["shift"])
    assert model.summary_names == ("s",)
    for settings["shift"] in (10, 20):
        found = jaxabc.simulate(jax.random.key(0), model, 20).summaries
        assert (found // 1 == settings["shift"]).all()


INTERRUPTED = """\
import os, subprocess, sys, warnings
import jaxabc
from tests.python.normal import KEY, OBSERVED, PRIOR, summary

def simulator(rng, params):
    with open("calls", "a") as file:
        print(os.getpid(), file=file)
    if os.path.getsize("calls") > 2500:
        program = subprocess.Popen(["sleep", "600"])
        with open("programs", "a") as file:
            print(program.pid, file=file)
        program.wait()
    return rng.normal(params["mu"], 1, 10)

model = jaxabc.Model.from_python(PRIOR, simulator, summary, workers=2)
fit = jaxabc.rejection(KEY, model, OBSERVED, epsilon=0.5, num_samples=500, checkpoint="run")
print(fit.status, fit.num_simulations, flush=True)
sys.stdin.read()
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_keeps_what_has_finished_and_leaves_no_process(how, tmp_path):
    programs, pipe = tmp_path / "programs", subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdin=pipe,
        stdout=pipe,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as run:
        while not (programs.exists() and len(programs.read_text().split()) == 2):
            assert run.poll() is None
            time.sleep(0.1)
        os.killpg(run.pid, how)
        calls = (tmp_path / "calls").read_text().split()
        if how == signal.SIGINT:
            status, made = run.stdout.readline().split()
            assert status == "interrupted" and 0 < int(made) <= len(calls) - 2
        assert_all_end(set(map(int, calls + programs.read_text().split())))
    model, _ = counted()
    options = {"epsilon": 0.5, "num_samples": 500}
    whole = jaxabc.rejection(KEY, model, OBSERVED, **options)
    resumed = jaxabc.rejection(KEY, model, OBSERVED, checkpoint=tmp_path / "run", **options)
    np.testing.assert_allclose(resumed.samples["mu"], whole.samples["mu"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:simulate stopped early")
def test_ctrl_c_keeps_every_simulation_before_the_one_that_was_running():
    main = os.getpid()

    def simulator(rng, params):
        if params["mu"] == 777:
            os.kill(main, signal.SIGINT)
            time.sleep(600)
        return params["mu"] + 0 * rng.random()

    model = jaxabc.Model.from_python(PRIOR, simulator, workers=1)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        table = jaxabc.simulate(KEY, model, params={"mu": np.arange(5000)}, progress=False)
    finally:
        signal.signal(signal.SIGINT, before)
    np.testing.assert_array_equal(table.summaries[:, 0], np.arange(777))


def crashing(rng, params):
    if params["mu"] > 1.8:
        os._exit(1)
    return simulate(rng, params)


def assert_crashes_are_invalid(executor):
    expected = jaxabc.simulate(KEY, counted()[0], 100, progress=False)
    model = jaxabc.Model.from_python(PRIOR, simulate, summary, executor=executor)
    np.testing.assert_array_equal(jaxabc.simulate(KEY, model, 100).summaries, expected.summaries)
    model = jaxabc.Model.from_python(PRIOR, crashing, summary, executor=executor)
    with pytest.warns(jaxabc.JaxabcWarning) as caught:
        table = jaxabc.simulate(KEY, model, 100, progress=False)
    assert sum("killed its process" in str(warning.message) for warning in caught) == 1
    crashed = expected.params["mu"][:, None] > 1.8
    assert crashed.any()
    np.testing.assert_array_equal(table.summaries, np.where(crashed, np.nan, expected.summaries))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.parametrize("method", ["spawn", "fork"])
def test_a_process_pool_outlasts_crashes_and_shuts_down(method):
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as executor:
        assert_crashes_are_invalid(executor)
        started = time.monotonic()
    assert time.monotonic() - started < 100  # Idle children would hold it for 300 s.


@pytest.mark.slow
def test_a_dask_cluster():
    """It runs where there is no network but loopback, so nothing can go to another address."""
    pytest.importorskip("distributed")
    if subprocess.run("unshare -n -u true", shell=True).returncode:
        pytest.skip("this needs a network namespace of its own")
    command = ["unshare", "-n", "-u", sys.executable, "-m", "tests.python.on_dask"]
    subprocess.run(command, cwd=ROOT, check=True, timeout=400)
