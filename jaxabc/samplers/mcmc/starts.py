"""The SMC run that gives `mcmc` its starting points, its tolerance and its evidence."""

import dataclasses
from typing import Any

import numpy as np

from jaxabc.algorithms import proposals
from jaxabc.algorithms.chains import (
    Chains,
    moves_per_sweep,
)
from jaxabc.algorithms.generations import Population, make_schedule
from jaxabc.core import counts
from jaxabc.core.space import Space
from jaxabc.core.status import Status
from jaxabc.engine.runner import Engine
from jaxabc.samplers.chains import call_without_latents
from jaxabc.samplers.mcmc import sampling as mcmc_chains
from jaxabc.samplers.smc import moves as smc_moves
from jaxabc.samplers.smc import population as smc_population

# Half as many particles as draws, but enough to find every mode, and no more than that takes.
_PARTICLE_RANGE = (100, 500)
# Where a sweep of the latent state takes more moves than this, the run has only a particle for
# each chain and half a sweep a generation: the warm-up does the rest of the mixing.
_LONG_SWEEP = 64
_FEWEST_COSTLY_PARTICLES = 32
_EVIDENCE_SHARE = 0.1


@dataclasses.dataclass(frozen=True)
class Start:
    """How a run is shared out.

    Attributes:
        by_moves: Whether it starts by SMC with moves, whose particles carry the chains' whole
            state; otherwise by population SMC, which is cheaper.
        particles: The size of that run.
        num_moves: Its steps in a generation, or 0 to adapt them.
        stop, chains_stop: The indices by which it, and then the chains, must end.
    """

    by_moves: bool
    particles: int
    num_moves: int
    stop: int
    chains_stop: int

    @classmethod
    def plan(cls, inputs: mcmc_chains.Inputs, budget: int, has_target: bool) -> "Start":
        """Share out the budget, or refuse one that is too small."""
        transition, draws = inputs.transition, inputs.length * inputs.num_chains
        by_moves = transition.augmented or not transition.likelihood.has_tolerance
        replicates = transition.likelihood.replicates
        needed = max(3 * draws, 100) * replicates
        if budget < needed:
            raise ValueError(
                f"max_simulations ({budget:,}) is too few for {inputs.num_samples:,} draws: mcmc "
                f"needs at least {needed:,}. Raise it, or lower num_samples."
            )
        affordable = max(budget // (200 * replicates if by_moves else 20), 20)
        sweep = moves_per_sweep(inputs.problem, transition)
        num_moves = sweep // 2 if sweep > _LONG_SWEEP else 0
        usual = int(np.clip(inputs.num_samples // 2, *_PARTICLE_RANGE))
        fewest = _FEWEST_COSTLY_PARTICLES if num_moves else usual
        particles = min(max(fewest, inputs.num_chains), affordable)
        stop = budget // 2
        if not has_target:  # This run's budget sets the tolerance: one that the chains can afford.
            share = particles / (6 * max(Space(inputs.problem.model).size, 1) * draws)
            stop = int(min(max(budget * (0.2 if by_moves else share), 10 * particles), stop))
        reserve = _EVIDENCE_SHARE if not by_moves and inputs.tolerance_prior is None else 0
        return cls(by_moves, particles, num_moves, stop, int(budget * (1 - reserve)))

    def run(self, engine: Engine, inputs: mcmc_chains.Inputs, epsilon: Any) -> tuple[Any, Any]:
        """The state in which the SMC run ended, and the chains' first state."""
        problem = inputs.problem.spent_at(counts.from_int(self.stop))
        if self.by_moves:
            target = epsilon if inputs.transition.likelihood.has_tolerance else 0
            schedule = make_schedule(target, method="moves")
            moving = smc_moves.Inputs(
                problem, schedule, np.int32(self.num_moves), inputs.transition, "systematic"
            )
            moved = smc_moves.run(engine, moving, self.particles)
            epsilon = moved.chains.level.epsilon if epsilon is None else epsilon
            ended = (inputs, moved.chains, epsilon)
            return moved, call_without_latents(engine, mcmc_chains.from_chains, *ended)
        seeking = self._population_inputs(problem, epsilon)
        state = smc_population.initial_state(seeking, self.particles)
        state = smc_population.run(engine, seeking, state)
        epsilon = state.population.epsilon if epsilon is None else epsilon
        found = (state.population, epsilon, state.search.cursor, state.search.invalid)
        return state, engine.call(mcmc_chains.from_population, inputs, *found)

    def _population_inputs(self, problem: Any, epsilon: Any) -> smc_population.Inputs:
        proposer = proposals.make_proposer("local", problem.model, num_samples=self.particles)
        return smc_population.Inputs(problem, make_schedule(epsilon, method="population"), proposer)

    def add_evidence(
        self, engine: Engine, problem: Any, start: Any, draws: Population, chains: Chains
    ) -> tuple[Population, Any]:
        """The draws with their evidence, and what holds the run's final counts.

        Algorithm 8 is one more generation of population SMC, around the chains' draws. Where it
        does not apply, or the budget ends first, the evidence is that of the starting run.
        """
        xp = engine.xp
        source, tallied = start.population, chains
        known = xp.asarray(start.status) == Status.SUCCESS
        if self.by_moves:
            known &= xp.asarray(start.chains.level.tie_weight) == 1
        else:
            last = self._last_generation(engine, problem, draws, chains)
            whole, tallied = xp.asarray(last.history.length) > 0, last.search
            source = source.replace(
                log_evidence=xp.where(whole, last.population.log_evidence, source.log_evidence),
                log_evidence_se=xp.where(
                    whole, last.population.log_evidence_se, source.log_evidence_se
                ),
            )
            known |= whole
        estimate, error = (
            xp.where(known, x, np.nan) for x in (source.log_evidence, source.log_evidence_se)
        )
        return draws.replace(log_evidence=estimate, log_evidence_se=error), tallied

    def _last_generation(
        self, engine: Engine, problem: Any, draws: Population, chains: Chains
    ) -> Any:
        inputs = self._population_inputs(problem, [draws.epsilon]).replace(rescales=np.False_)
        template = Population.empty(problem, self.particles).replace(distance=draws.distance)
        around = engine.call(smc_population.follow_on, problem, draws, template)
        state = smc_population.initial_state(inputs, self.particles, around)
        search = state.search.replace(
            cursor=chains.cursor, stop=chains.cursor, invalid=chains.invalid
        )
        return smc_population.run(engine, inputs, state.replace(search=search))
