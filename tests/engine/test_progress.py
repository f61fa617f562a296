"""What long calls say of their progress."""

import collections

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.engine.progress import Progress
from tests.python.normal import OBSERVED, PRIOR, simulate, summary

KEY = jax.random.key(0)


def model(centre=0.0):
    prior = {"mu": dist.Normal(centre, 1)}
    return jaxabc.Model(prior, lambda key, params: params["mu"] + jaxabc.random.normal(key))


@pytest.fixture
def shown(monkeypatch):
    """For each label, the fractions that its bar would show if it were always due."""
    fractions = collections.defaultdict(list)

    def show(bar, describe):
        if bar._enabled:
            fractions[bar._label].append(describe()[0])

    monkeypatch.setattr(Progress, "show", show)
    return fractions


def test_progress_in_a_file_is_a_plain_line_and_only_once_a_run_is_long(capsys, monkeypatch):
    bar = Progress("smc", True)
    bar.show(lambda: (0.1, "early"))
    monkeypatch.setattr("time.monotonic", lambda: bar._started + 3725)
    bar.show(lambda: (0.5, "later"))
    bar.close()
    out, err = capsys.readouterr()
    assert (out, err) == ("", "smc 50% after 1:02:05, later\n")


TRAINERS = {
    "amortize": lambda **options: jaxabc.amortize(KEY, model(), **options),
    "summary": lambda **options: jaxabc.learn_summary(KEY, model(), max_steps=200, **options),
    "classifier": lambda **options: jaxabc.learn_classifier(
        KEY, {"near": model(), "far": model(2.0)}, **options
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", TRAINERS)
def test_training_counts_up_to_the_whole_unless_asked_to_be_quiet(name, shown):
    TRAINERS[name](num_simulations=2000, progress=False)
    assert not shown
    TRAINERS[name](num_simulations=2000)
    fractions = shown["training"]
    assert len(fractions) > 5 and fractions[0] < 0.2 and fractions[-1] == 1
    assert np.all(np.diff(fractions) >= 0) and shown["simulate"][-1] == 1


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_infer_counts_the_runs_of_a_python_simulator_within_a_round(shown):
    python = jaxabc.Model.from_python(PRIOR, simulate, summary)
    posterior = jaxabc.infer(KEY, python, OBSERVED, max_simulations=600)
    made = np.round(np.array(shown["infer"]) * 600)
    assert np.all(np.diff(made) >= 0) and made[-1] == posterior.num_simulations
    assert 0 < made[0] < posterior.history["num_simulations"][0]


@pytest.mark.thorough
def test_infer_from_a_table_can_be_quiet(shown):
    table = jaxabc.simulate(KEY, model(), 2000, progress=False)
    jaxabc.infer(KEY, table, [0.0], progress=False)
    assert not shown
