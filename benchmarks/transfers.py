"""The bytes that come to the host in each step of each sampler, on the accelerator's path.

    python -m benchmarks.transfers [DEVICES]

It runs on a GPU if there is one, and otherwise on that many CPU devices, treated as accelerators.
"""

import contextlib
import ctypes
import functools
import os
import sys
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks.common import print_table
from jaxabc.engine.resources import ACCELERATOR_SWITCH
from jaxabc.engine.runner import Engine

_GET_BUFFER, _AS_BUFFER = 1, 20  # A slot's number, and a pointer's place in a CPython type.


@contextlib.contextmanager
def counting_reads():
    """Gives a list, which gains the size of every JAX array that the host reads.

    `jax.transfer_guard` is silent on a CPU, and NumPy reads such an array in place, through the
    buffer protocol. A GPU's array has none. With it taken away, every read goes through `_value`.
    """
    kind, reads = type(jax.device_put(0)), []
    slot = ctypes.pythonapi.PyType_GetSlot
    slot.restype, slot.argtypes = ctypes.c_void_p, [ctypes.py_object, ctypes.c_int]
    table = ctypes.c_void_p.from_address(id(kind) + _AS_BUFFER * ctypes.sizeof(ctypes.c_void_p))
    getter, value = ctypes.c_void_p.from_address(table.value), kind._value
    original = getter.value
    if original != slot(kind, _GET_BUFFER):
        raise RuntimeError("This Python lays out its types in another way.")

    def counted(array):
        reads.append(array.nbytes)
        return value.fget(array)

    getter.value = None
    try:
        with mock.patch.object(kind, "_value", property(counted)):
            yield reads
    finally:
        getter.value = original


def watch(run):
    """`run()`; and for each step of its loops, the bytes read and the state that it left."""
    steps, drive, between = [], Engine.drive, Engine._between_steps

    def driving(*args, **options):
        reads.clear()
        return drive(*args, **options)

    def noting(engine, state, describe):
        between(engine, state, describe)
        steps.append((sum(reads), state))
        reads.clear()

    with (
        counting_reads() as reads,
        mock.patch.multiple(Engine, drive=driving, _between_steps=noting),
    ):
        return run(), steps


def _noisy(key, params):
    return params["mu"] + 0.3 * jaxabc.random.normal(key)


@functools.cache
def _model():
    return jaxabc.Model({"mu": dist.Normal(0, 1)}, _noisy)


def samplers(size):
    """Each sampler with `size` draws or particles, as a function of the engine's options."""
    key, walks = jax.random.key(0), jaxabc.models.dirichlet_walk(size=20, start=(10, 10))

    def abc(sampler, **settings):
        return functools.partial(
            sampler, key, _model(), [1.5], epsilon=0.2, num_samples=size, **settings
        )

    return {
        "rejection": abc(jaxabc.rejection),
        "importance": abc(jaxabc.importance_sampling, proposal={"mu": dist.Normal(1, 1)}),
        "population": abc(jaxabc.smc, method="population"),
        "moves": abc(jaxabc.smc, method="moves"),
        "mcmc": abc(jaxabc.mcmc, num_chains=size // 16),
        "sis": functools.partial(jaxabc.sis, key, walks, num_particles=size, cv2_bound=0.01),
    }


def main(devices=1):
    jax.config.update("jax_num_cpu_devices", int(devices))
    os.environ[ACCELERATOR_SWITCH] = "1"
    rows = []
    for name, run in samplers(1024).items():
        _, steps = watch(functools.partial(run, batch_size=256, progress=False))
        read = [count for count, _ in steps]
        held = sum(leaf.nbytes for leaf in jax.tree.leaves([state for _, state in steps][-1]))
        rows.append([name, len(read), int(np.median(read)), max(read), held])
    print_table(["sampler", "steps", "median bytes", "most bytes", "bytes of state"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
