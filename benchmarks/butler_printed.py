"""The sequential sampler of Butler et al. (2007, section 2.3), as printed.

It has no importance weights, and steps S7a-b condition on the data a second time, so it does not
target the ABC posterior. It is here only to show the difference.
"""

import numpy as np

from jaxabc.engine.simulation import Simulations

LOW = {"mu": -5, "log_sigma": -10, "correlation": -1}
HIGH = {"mu": 5, "log_sigma": 2, "correlation": 1}
MOST_PER_PARTICLE = 10_000


class Printed:
    """One run. Particles are rows of (mu, log_sigma, correlation)."""

    def __init__(self, key, model, observed, *, num_particles=1000, tau=0.05, screen=True):
        self.simulations, self.observed = Simulations(key, model), np.asarray(observed)
        self.num_particles, self.tau, self.screen = num_particles, tau, screen
        self.sizes = {name: x.size for name, x in model.signature().params.items()}
        self.low, self.high = (
            np.repeat([bounds[name] for name in self.sizes], list(self.sizes.values()))
            for bounds in (LOW, HIGH)
        )
        self.rng, self.cursor, self.rate = np.random.default_rng(0), 0, 0.01

    def run(self, first: float, last: float) -> tuple[np.ndarray, dict[int, float]]:
        """The last particles, and the simulations per particle so far, by 1 / threshold.

        It gives up at the first threshold that takes that count past `MOST_PER_PARTICLE`.
        """
        particles, total, costs = None, 0, {}
        for t in range(round(2 * first / last) - 1):
            threshold = 2 * first / (t + 2)
            particles, made = self.generation(particles, threshold)
            total += made
            costs[round(1 / threshold)] = total / self.num_particles
            if total > MOST_PER_PARTICLE * self.num_particles:
                break
        return particles, costs

    def generation(self, particles, threshold):
        """Attempts are made in batches, but counted only up to the last one needed."""
        found, made, tried, needed = [], 0, 0, self.num_particles
        while needed:
            size = int(min(1.1 * needed / self.rate + 100, 2e5))
            proposals, accepted, costs = self.attempt(particles, threshold, size)
            chosen = np.flatnonzero(accepted)[:needed]
            found.append(proposals[chosen])
            needed -= len(chosen)
            used = size if needed else chosen[-1] + 1
            made, tried = made + costs[:used].sum(), tried + used
            self.rate = (self.num_particles - needed + 1) / tried
        return np.concatenate(found), made

    def attempt(self, particles, threshold, size):
        costs, alive = np.zeros(size, int), np.ones(size, bool)
        if particles is None:  # S2
            proposals = self.rng.uniform(self.low, self.high, (size, len(self.low)))
        else:
            proposals = particles[self.rng.integers(len(particles), size=size)]  # S7
            if self.screen:  # S7a-b
                costs, alive = costs + 1, self.distances(proposals) < threshold
            proposals = proposals + self.tau * self.rng.normal(size=proposals.shape)  # S8
            alive &= ((proposals > self.low) & (proposals < self.high)).all(axis=1)  # S9
        costs += alive
        if alive.any():
            alive[alive] = self.distances(proposals[alive]) < threshold  # S10
        return proposals, alive, costs

    def distances(self, particles):
        parts = np.split(particles.astype(np.float32), np.cumsum(list(self.sizes.values()))[:-1], 1)
        params = dict(zip(self.sizes, parts, strict=True))
        rows = self.simulations.rows(self.cursor, len(particles), params)
        self.cursor += len(particles)
        return np.abs(rows.summaries - self.observed).mean(axis=1)
