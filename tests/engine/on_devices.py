"""Runs samplers with one key on CPU devices, and saves what they give.

python -m tests.engine.on_devices OUT SAMPLERS DEVICE_COUNTS [RANK]
"""

import sys
from pathlib import Path

import jax
import numpy as np


def results(name, devices, folder):
    import jaxabc
    from tests.samplers.known import NORMAL, SAMPLERS

    key, options = jax.random.key(0), {"devices": devices, "progress": False}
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


def main(out, names, device_counts, rank=None):
    counts = [int(count) for count in device_counts.split(",")]
    if rank is None:
        jax.config.update("jax_num_cpu_devices", max(counts))
    else:
        address = "127.0.0.1:12355"
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=120
        )
    cases = [(name, count) for name in names.split(",") for count in counts]
    np.savez(out, **{f"{name} {n}": results(name, n, Path(out).parent) for name, n in cases})


if __name__ == "__main__":
    main(*sys.argv[1:])
