"""Rejection written by hand in vectorised NumPy, on one core."""

import numpy as np

from benchmarks.peers import tasks


def rejection(task, num_simulations):
    simulate, num_summaries = tasks.simulator(task)
    batch_size = max(40_000 // num_summaries, tasks.NUM_DRAWS)
    num_batches = -(-num_simulations // batch_size)

    def run(seed):
        rng, kept, bound = np.random.default_rng(seed), np.empty((0, 3)), np.inf
        for _ in range(num_batches):
            theta = rng.uniform(-1, 1, (2, batch_size))
            summaries = simulate(*theta, rng)
            squares = np.einsum("ij,ij->i", summaries, summaries)
            close = squares < bound
            kept = np.r_[kept, np.c_[squares[close], theta.T[close]]]
            kept = kept[np.argpartition(kept[:, 0], tasks.NUM_DRAWS - 1)[: tasks.NUM_DRAWS]]
            bound = kept[-1, 0]
        return num_batches * batch_size

    return run


if __name__ == "__main__":
    tasks.serve(rejection=rejection)
