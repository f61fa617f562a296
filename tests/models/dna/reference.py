"""Plain, slow simulators to compare with, and a test that two samples share a law."""

import numpy as np
from scipy import linalg, stats

FREQUENCIES = (0.330, 0.112, 0.337, 0.221)
# Each comparison would fail by chance once in 10,000 seeds.
LEVEL = 1e-4


def f84_generator(frequencies, kappa):
    """The rate matrix, written out from the model's two kinds of event."""
    pi = np.array(frequencies)
    purines, pyrimidines = pi[:2].sum(), pi[2:].sum()
    transitions = pi[0] * pi[1] / purines + pi[2] * pi[3] / pyrimidines
    general = np.tile(pi, (4, 1))
    within = linalg.block_diag(general[:2, :2] / purines, general[2:, 2:] / pyrimidines)
    rates = general + kappa * within - (1 + kappa) * np.eye(4)
    return rates / (1 - pi @ pi + 2 * kappa * transitions)


def plain_alignment(rng, num_sequences, num_sites, theta, frequencies, kappa):
    """Merge random pairs; then copy whole sequences down the tree, one event at a time."""
    pi, nodes, age = np.array(frequencies), [(0.0, [])] * num_sequences, 0.0
    while len(nodes) > 1:
        age += rng.exponential(2 / (len(nodes) * (len(nodes) - 1)))
        nodes.append((age, [nodes.pop(rng.integers(len(nodes))) for _ in range(2)]))
    event_rate = theta / 2 * f84_generator(frequencies, kappa)[0, 2] / pi[2] * (1 + kappa)
    leaves, stack = [], [(nodes[0], age, rng.choice(4, num_sites, p=pi))]
    while stack:
        (age, children), above, sequence = stack.pop()
        sequence = sequence.copy()
        for site in rng.integers(
            num_sites, size=rng.poisson(event_rate * num_sites * (above - age))
        ):
            general = rng.random() < 1 / (1 + kappa)
            weights = np.cumsum(pi * (general | (np.arange(4) // 2 == sequence[site] // 2)))
            sequence[site] = np.searchsorted(weights, rng.random() * weights[-1])
        stack += [(child, age, sequence) for child in children]
        leaves += [] if children else [sequence]
    return rng.permutation(leaves)


def plain_summaries(bases):
    """Variable sites, haplotypes and diversity."""
    size = len(bases)
    differences = (bases[:, None] != bases).sum() / (size * (size - 1))
    return (bases != bases[0]).any(0).sum(), len({row.tobytes() for row in bases}), differences


def same_law(ours, theirs):
    """The smallest p-value over the columns' means and a grid on each pair of columns."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    both = np.concatenate([ours, theirs])
    levels = [np.searchsorted(np.quantile(x, [0.25, 0.5, 0.75]), x) for x in both.T]
    spread = both.std(0) * np.sqrt(1 / len(ours) + 1 / len(theirs))
    scores = (ours.mean(0) - theirs.mean(0))[spread > 0] / spread[spread > 0]
    p_values = list(2 * stats.norm.sf(np.abs(scores)))
    for number, one in enumerate(levels):
        for other in levels[:number]:
            cells = np.split(4 * one + other, [len(ours)])
            table = np.array([np.bincount(part, minlength=16) for part in cells])
            table = table[:, stats.contingency.expected_freq(table + 1e-9).min(0) > 5]
            p_values.append(stats.chi2_contingency(table).pvalue)
    return min(p_values)
