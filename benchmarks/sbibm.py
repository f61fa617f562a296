"""`jaxabc.infer` on the sbibm benchmark (Lueckmann et al. 2021), with no setting but its budget.

    python -m benchmarks.sbibm [--tasks slcp sir] [--budgets 1e3 1e4] [--observations 1]

The published figures are means over ten observations; these are over those asked for. The first
run of a task and budget starts with nothing compiled, and the table gives the slowest. With
`--draws FOLDER` the draws are kept and not made again, so that `--folds 0` can time the runs on a
quiet machine and a later call can score them.
"""

import argparse
import functools
import itertools
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxabc
from benchmarks import common, sbibm_score, sbibm_tasks

NUM_DRAWS = 10_000
BUDGETS = (1000, 10_000, 100_000)

# The best published neural scores at each budget, and then those of ABC.
PUBLISHED = {
    "two_moons": ((0.643, 0.554, 0.530), (0.883, 0.627, 0.541)),
    "gaussian_mixture": ((0.669, 0.551, 0.531), (0.791, 0.722, 0.673)),
    "gaussian_linear": ((0.628, 0.536, 0.506), (0.652, 0.575, 0.539)),
    "gaussian_linear_uniform": ((0.631, 0.527, 0.506), (0.665, 0.574, 0.541)),
    "slcp": ((0.921, 0.713, 0.578), (0.955, 0.930, 0.912)),
    "slcp_distractors": ((0.978, 0.931, 0.766), (0.970, 0.962, 0.947)),
    "bernoulli_glm": ((0.634, 0.553, 0.522), (0.857, 0.807, 0.770)),
    "bernoulli_glm_raw": ((0.870, 0.658, 0.552), (0.961, 0.917, 0.871)),
    "sir": ((0.637, 0.561, 0.547), (0.747, 0.604, 0.590)),
    "lotka_volterra": ((0.909, 0.738, 0.695), (0.999, 0.977, 0.954)),
}


def run(model: jaxabc.Model, observed: np.ndarray, number: int, budget: int, path: Path) -> None:
    """Fit one observation, and save equally weighted draws."""
    key, resampling = jax.random.split(jax.random.key(number))
    options = {"progress": False, "max_simulations": budget, "num_samples": NUM_DRAWS}
    seconds, posterior = common.timed(lambda: jaxabc.infer(key, model, observed, **options))
    draws = posterior.resample(resampling, NUM_DRAWS)["theta"]
    notes = [doubt.kind for doubt in posterior.verdict]
    notes += [f"likelihood {float(posterior.diagnostics['likelihood_share']):.0%}"]
    np.savez(path, draws=draws, seconds=seconds, notes=", ".join(notes))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--tasks", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--budgets", nargs="+", type=float, choices=BUDGETS, default=BUDGETS)
    parser.add_argument("--wheels", type=Path, default=sbibm_tasks.CACHE, help="holds the wheel")
    parser.add_argument("--draws", type=Path, help="a folder that keeps the draws")
    parser.add_argument("--folds", type=int, default=5, help="of five; 0 skips the scoring")
    parser.add_argument("--sklearn", action="store_true", help="score with scikit-learn itself")
    options = parser.parse_args()
    wheel, rows = sbibm_tasks.find_wheel(options.wheels), []
    common.print_hardware()
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.draws or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for task, budget in itertools.product(options.tasks, map(int, options.budgets)):
            jax.clear_caches()
            fit = functools.partial(one, options, wheel, folder, task, sbibm_tasks.TASKS[task]())
            scores, seconds = np.transpose([fit(budget, n) for n in options.observations])
            published = [f"{x[BUDGETS.index(budget)]:.3f}" for x in PUBLISHED[task]]
            each = ", ".join(f"{score:.3f}" for score in scores)
            rows.append([task, budget, f"{scores.mean():.3f}", each, *published, max(seconds)])
    header = ["Task", "Budget", "jaxabc", "By observation", "Best neural", "Best ABC", "Seconds"]
    common.print_table(header, rows, title="sbibm")


def one(options, wheel: Path, folder: Path, task: str, model, budget: int, number: int):
    path = folder / f"{task}-{budget}-{number}.npz"
    if not path.exists():
        run(model, sbibm_tasks.read(wheel, task, number, "observation.csv"), number, budget, path)
    saved, score = np.load(path), np.nan
    reference = sbibm_tasks.read(wheel, task, number, "reference_posterior_samples.csv.bz2")
    if options.sklearn:
        score = sbibm_score.sklearn_score(reference, saved["draws"])
    elif options.folds:
        score = sbibm_score.score(reference, saved["draws"], options.folds)
    seconds = float(saved["seconds"])
    print(f"{task} {budget} {number}: {score:.3f} in {seconds:.0f} s; {saved['notes']}", flush=True)
    return score, seconds


if __name__ == "__main__":
    main()
