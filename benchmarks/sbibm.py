"""`jaxabc.infer` on seven tasks of the sbibm benchmark (Lueckmann et al. 2021).

    python -m benchmarks.sbibm                  # 100,000 simulations
    python -m benchmarks.sbibm --mode seconds   # 60 s and any number of simulations

The second is not a comparison at equal simulations: the published neural methods had 100,000.
The published figures are means over ten observations; these are over those asked for.
Each run starts with nothing compiled. With `--draws FOLDER` the draws are kept and not made again,
so that `--folds 0` can time the runs on a quiet machine and a later call can score them.
"""

import argparse
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxabc
from benchmarks import common, sbibm_score, sbibm_tasks

NUM_DRAWS = 10_000
BUDGETS = {"simulations": {"max_simulations": 100_000}, "seconds": {"max_seconds": 60}}

# The best published ABC and neural scores at 100,000 simulations.
PUBLISHED = {
    "two_moons": (0.541, 0.530),
    "gaussian_mixture": (0.673, 0.531),
    "gaussian_linear": (0.539, 0.506),
    "slcp": (0.912, 0.578),
    "bernoulli_glm": (0.770, 0.522),
    "sir": (0.590, 0.547),
    "lotka_volterra": (0.954, 0.695),
}


def run(wheel: Path, task: str, number: int, mode: str, path: Path) -> None:
    """Fit one observation, and save equally weighted draws."""
    jax.clear_caches()
    model = sbibm_tasks.TASKS[task]()
    observed = sbibm_tasks.read(wheel, task, number, "observation.csv")
    key, resampling = jax.random.split(jax.random.key(number))
    options = {"progress": False, **BUDGETS[mode]}
    seconds, posterior = common.timed(lambda: jaxabc.infer(key, model, observed, **options))
    draws = posterior.resample(resampling, NUM_DRAWS)["theta"]
    np.savez(path, draws=draws, seconds=seconds, simulations=posterior.num_simulations)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--tasks", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--mode", choices=BUDGETS, default="simulations")
    parser.add_argument("--wheels", type=Path, default=sbibm_tasks.CACHE, help="holds the wheel")
    parser.add_argument("--draws", type=Path, help="a folder that keeps the draws")
    parser.add_argument("--folds", type=int, default=5, help="of five; 0 skips the scoring")
    parser.add_argument("--sklearn", action="store_true", help="score with scikit-learn itself")
    options = parser.parse_args()
    wheel, rows = sbibm_tasks.find_wheel(options.wheels), []
    common.print_hardware()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.draws or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for task in options.tasks:
            results = np.array([one(options, wheel, folder, task, n) for n in options.observations])
            each = ", ".join(f"{score:.3f}" for score in results[:, 0])
            score, simulations, seconds = results.mean(axis=0)
            published = [f"{value:.3f}" for value in PUBLISHED[task]]
            rows.append([task, f"{score:.3f}", each, *published, simulations, seconds])
    header = [
        "Task",
        "jaxabc",
        "By observation",
        "Best ABC",
        "Best neural",
        "Simulations",
        "Seconds",
    ]
    common.print_table(header, rows, title=f"sbibm, {BUDGETS[options.mode]}")


def one(options, wheel: Path, folder: Path, task: str, number: int) -> tuple[float, int, float]:
    path = folder / f"{options.mode}-{task}-{number}.npz"
    if not path.exists():
        run(wheel, task, number, options.mode, path)
    saved, score = np.load(path), np.nan
    reference = sbibm_tasks.read(wheel, task, number, "reference_posterior_samples.csv.bz2")
    if options.sklearn:
        score = sbibm_score.sklearn_score(reference, saved["draws"])
    elif options.folds:
        score = sbibm_score.score(reference, saved["draws"], options.folds)
    print(f"{task} {number}: {score:.3f} in {saved['seconds']:.0f} s", flush=True)
    return score, int(saved["simulations"]), float(saved["seconds"])


if __name__ == "__main__":
    main()
