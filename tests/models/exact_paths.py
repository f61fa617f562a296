"""Exact answers for walks, panels and allele counts, by linear algebra in NumPy and SciPy."""

import itertools

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import spsolve


def walk_average(size, start, boundary, drift=(0, 0), cost=0):
    """E[boundary(x, y) at the exit + cost × the number of steps], by solving the linear system."""

    def along(length, push):
        return sparse.diags([0.25 - push, 0.25 + push], [-1, 1], (length + 1, length + 1))

    x, y = np.indices((size[0] + 1, size[1] + 1)).reshape(2, -1)
    inside = (x > 0) & (x < size[0]) & (y > 0) & (y < size[1])
    moves = sparse.kronsum(along(size[1], drift[1]), along(size[0], drift[0]))
    system = sparse.identity(len(x)) - sparse.diags(inside * 1.0) @ moves
    solution = spsolve(system.tocsc(), np.where(inside, cost, boundary(x, y)) * 1.0)
    return solution[start[0] * (size[1] + 1) + start[1]]


def markov_log_likelihood(states, times, scale):
    """With both shapes 1, the panel process is a two-state Markov chain."""
    generator = np.array([[-1, 1], [1, -1]]) / np.array(scale)[:, None]
    moves = zip(states[:-1], states[1:], np.diff(times), strict=True)
    first = np.log(scale[states[0]] / sum(scale))
    return first + sum(np.log(linalg.expm(generator * gap)[a, b]) for a, b, gap in moves)


def parent_independent_log_likelihood(counts, theta, shares):
    """When every row of the mutation matrix is `shares`, the counts are Dirichlet-multinomial."""
    counts, prior, log_gamma = np.array(counts), theta * np.array(shares), special.gammaln
    each = log_gamma(counts + prior) - log_gamma(prior) - log_gamma(counts + 1)
    return (
        each.sum()
        + log_gamma(counts.sum() + 1)
        + log_gamma(theta)
        - log_gamma(theta + counts.sum())
    )


def sample_probabilities(size, theta, matrix):
    """The probability of every unordered sample, by solving forwards one sample size at a time."""
    types = np.eye(len(matrix), dtype=int)
    stationary = linalg.null_space(matrix.T - types)[:, 0]
    known = dict(zip(map(tuple, types), stationary / stationary.sum(), strict=True))
    for k in range(2, size + 1):
        samples = [tuple(sum(genes)) for genes in itertools.combinations_with_replacement(types, k)]
        place = {sample: i for i, sample in enumerate(samples)}
        system, arrivals = (k - 1 + theta) * np.eye(len(samples)), np.zeros(len(samples))
        for sample, chance in known.items():
            for a in np.flatnonzero(sample):
                arrivals[place[tuple(sample + types[a])]] += chance * sample[a]
        for sample in samples:
            for a, b in itertools.product(np.flatnonzero(sample), range(len(matrix))):
                after = place[tuple(sample - types[a] + types[b])]
                system[after, place[sample]] -= theta * sample[a] / k * matrix[a, b]
        known = dict(zip(samples, np.linalg.solve(system, arrivals), strict=True))
    return known
