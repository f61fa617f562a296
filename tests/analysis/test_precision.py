"""A GPU rounds the factors of a product to 10 bits, unless the product asks for all of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.extend import core

import jaxabc
from jaxabc.analysis import learned
from jaxabc.analysis.fitting.conditional import Conditional, Family
from jaxabc.analysis.fitting.regression import Design
from jaxabc.analysis.fitting.transport import Transport, _match_quantiles
from tests.samplers.known import SAMPLERS

KEY = jax.random.key(0)
PRIOR = {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)}
MODEL = jaxabc.Model(
    PRIOR, lambda key, p: jnp.stack([p["a"], p["b"]]) + jax.random.normal(key, (5, 2))
)


def products(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"] == (jax.lax.Precision.HIGHEST,) * 2
        for inner in core.jaxprs_in_params(equation.params):
            yield from products(inner)


def are_precise(function, *args):
    return list(products(jax.make_jaxpr(function)(*args).jaxpr))


def test_networks_their_gradients_transports_and_regressions_ask_for_full_precision():
    rng, family, weights = np.random.default_rng(0), Family(2, 2, correlated=True), np.ones(60)
    summaries, targets = (rng.normal(size=(60, n)).astype(np.float32) for n in (3, 2))
    network = Conditional.start(rng, family, summaries, targets, weights, (4,))
    transport = Transport.to(rng, network, summaries[0])
    predictor = learned._Predictor.linear(summaries, None, targets, 1, guarded=False)
    for function, *args in [
        (jax.grad(lambda layers: family(layers, summaries, targets).sum()), network.layers),
        (Transport.distances, transport, summaries),
        (_match_quantiles, transport, summaries, targets),
        (learned._Predictor.__call__, predictor, summaries, None),
        (learned._Reader(MODEL, True), np.ones((5, 2)), np.ones(10)),
        (lambda s: Design.of(s, s[0], weights / 60).fit(targets, True), summaries),
    ]:
        found = are_precise(function, *args)
        assert found and all(found), function


def test_the_simulators_own_products_are_left_as_they_were_written():
    model = jaxabc.Model(PRIOR, lambda key, p: p["a"] * jnp.eye(2) @ jax.random.normal(key, 2))
    found = are_precise(lambda key: jaxabc.simulate(key, model, 8).summaries, KEY)
    assert found == [False]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_no_program_of_a_whole_analysis_has_a_rounded_product(tmp_path):
    observed, before = np.zeros(10), jax.config.read("jax_dump_ir_to")
    for sampler in SAMPLERS.values():
        run = functools.partial(
            sampler, model=MODEL, observed=observed, distance=jaxabc.distances.mahalanobis()
        )
        assert all(are_precise(run, KEY))
    jax.clear_caches()
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        jaxabc.infer(KEY, MODEL, observed, max_simulations=20_000)
        jaxabc.learn_summary(KEY, MODEL, num_simulations=2000, exchangeable=True, max_steps=16)
        posterior = jaxabc.rejection(KEY, MODEL, observed, max_simulations=5000)
        for method in ("ridge", "neural"):
            jaxabc.adjust(posterior, method=method)
        jaxabc.maximum_likelihood(posterior)
    finally:
        jax.config.update("jax_dump_ir_to", before)
    lines = [(p.name, x) for p in tmp_path.iterdir() for x in p.read_text().splitlines()]
    found = [(name, line) for name, line in lines if "stablehlo.dot_general" in line]
    assert len(found) > 20
    assert not {name for name, line in found if "precision = [HIGHEST, HIGHEST]" not in line}
