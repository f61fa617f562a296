"""Runs samplers with one key on CPU devices, and saves what they give.

python -m tests.engine.on_devices OUT SAMPLERS DEVICE_COUNTS [RANK]
"""

import itertools
import signal
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

MOST_BYTES = 256


class Walkers(NamedTuple):
    places: np.ndarray
    status: np.ndarray


def lanes_kept_apart(devices):
    """A loop whose programs hold no more than a device's own lanes, and pass none on."""
    from jaxabc import Status
    from jaxabc.engine import programs
    from jaxabc.engine.runner import Engine

    engine = Engine(jax.random.key(0), label="", devices=devices, batch_size=32)
    texts, compile = [], programs._compile

    def noting(*args):
        compiled = compile(*args)
        texts.append(compiled.as_text())
        return compiled

    def move(_, lane):
        return lane[0] + lane[1]

    def status(places):
        return jax.numpy.where(places.max() < 3000, Status.RUNNING, Status.SUCCESS)

    def step(state):
        places = engine.map(move, (), (state.places, engine.indices(1000)))
        return Walkers(places, engine.call(status, places))

    with mock.patch.object(programs, "_compile", noting):
        start = Walkers(np.zeros(1000, np.float32), np.int32(Status.RUNNING))
        places = engine.drive(step, start, lanes=1000).places
    if devices > 1:
        assert len(texts) == 2
        assert not any("all-gather" in text or "[1000]{" in text for text in texts)
    np.testing.assert_array_equal(places, 4 * np.arange(1000))
    return np.asarray(places)


def results(name, devices, folder):
    import jaxabc
    from tests.samplers.known import NORMAL, SAMPLERS

    key, options = jax.random.key(0), {"devices": devices, "progress": False}
    if name == "lanes":
        return lanes_kept_apart(devices)
    if name == "sis":
        process = jaxabc.models.dirichlet_walk(size=20, start=(5, 5))
        result = jaxabc.sis(key, process, num_particles=1001, cv2_bound=0.01, **options)
        return np.array([result.log_estimate, result.num_resamplings])
    if name == "sweep":
        path = folder / f"sweep-{devices}"
        return np.array(jaxabc.sweep(key, NORMAL, 5001, path, **options).summaries)
    posterior = SAMPLERS[name](key, NORMAL, [1.5], epsilon=0.2, max_seconds=1e4, **options)
    totals = [posterior.num_simulations, posterior.log_evidence]
    return np.concatenate([totals, posterior.samples["mu"], posterior.weights])


def watched(name, devices, folder):
    """`results`, if every step left each device with its own lanes, and read only scalars once the
    first had sent the state."""
    from benchmarks.transfers import watch

    found, steps = watch(lambda: results(name, devices, folder))
    if devices > 1 and name != "sweep":
        assert 0 < max(read for read, _ in steps[1:]) <= MOST_BYTES, name
        lanes = [state.chains.particles.point for _, state in steps if hasattr(state, "chains")]
        assert lanes or name not in ("moves", "mcmc")
        for points in lanes:
            own = len(points) // (1 if len(points) % devices else devices)
            assert {len(shard.data) for shard in points.addressable_shards} == {own}, name
    return found


def interrupted(folder):
    """Only the second host has Ctrl-C, in a run that would never end."""
    import jaxabc
    from jaxabc.engine.runner import Engine
    from tests.samplers.known import NORMAL

    between, steps = Engine._between_steps, itertools.count(1)

    def signalling(*args):
        between(*args)
        if next(steps) == 3 and jax.process_index() == 1:
            signal.raise_signal(signal.SIGINT)

    options = {"method": "moves", "num_moves": 10**6, "max_simulations": 1e15, "epsilon": 0.2}
    with mock.patch.object(Engine, "_between_steps", signalling):
        found = jaxabc.smc(
            jax.random.key(0), NORMAL, [1.5], checkpoint=folder / "checkpoint", **options
        )
    assert found.status == jaxabc.Status.INTERRUPTED
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return found.num_simulations


def main(out, names, device_counts, rank=None):
    counts = [int(count) for count in device_counts.split(",")]
    if rank is None:
        jax.config.update("jax_num_cpu_devices", max(counts))
    else:
        address = "127.0.0.1:12355"
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=120
        )
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's & turns it off.
        np.save(Path(out).with_suffix(".npy"), interrupted(Path(out).parent))
    cases = [(name, count) for name in names.split(",") for count in counts]
    np.savez(out, **{f"{name} {n}": watched(name, n, Path(out).parent) for name, n in cases})


if __name__ == "__main__":
    main(*sys.argv[1:])
