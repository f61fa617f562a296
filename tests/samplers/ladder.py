"""A small process whose every answer is known: a climber who may rest on each rung of a ladder.

The proposal climbs or rests on the toss of a coin. The target gives a climb the weight `climb`,
and a rest the weight `rest`, halved for the half of all climbers who start out keen.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxabc

RUNGS = 8


def start(key, params):
    return {"rung": 0, "rests": 0, "keen": jaxabc.random.uniform(key) < 0.5}, 0.0


def log_density(params, before, after):
    rest = params["rest"] * jnp.where(before["keen"], 0.5, 1.0)
    return jnp.log(jnp.where(after["rung"] > before["rung"], params["climb"], rest))


def step(key, params, state):
    climbs = jaxabc.random.uniform(key) < 0.5
    after = {**state, "rung": state["rung"] + climbs, "rests": state["rests"] + ~climbs}
    return after, log_density(params, state, after) - np.log(0.5).item()


def stage(params, state):
    return state["rung"]


def done(params, state):
    return state["rung"] >= params["rungs"]


def ladder(climb=0.7, rest=0.3, rungs=RUNGS):
    params = {"climb": climb, "rest": rest, "rungs": rungs}
    return jaxabc.Process(
        start=start, step=step, stage=stage, done=done, log_density=log_density, params=params
    )


def masses(climb=0.7, rest=0.3, rungs=RUNGS):
    """The target's mass on climbers who are not keen, and on those who are."""
    return 0.5 * (climb / (1 - np.multiply.outer(rest, [1, 0.5]))) ** rungs


def exact(**params):
    return masses(**params).sum(axis=-1)


def run(seed=0, process=None, **options):
    options = {"num_particles": 4000, "progress": False} | options
    return jaxabc.sis(jax.random.key(seed), process or ladder(), **options)
