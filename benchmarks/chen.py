"""Table 1 and Figures 2, 4 and 5 of Chen, Xie and Liu (2005).

    python -m benchmarks.chen [--out figures] [--only table_1 figure_2 ...]

Resampling is multinomial, as in the paper. A reference curve pools independent runs with
stopping times: 500,000 paths for the panel, as in the paper, and 100,000 for the bears, where the
paper has a million without resampling.
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import logsumexp

import jaxabc
from benchmarks import common
from jaxabc import models
from jaxabc.models.observations import BEARS, PANEL, TEN_ALLELES

OPTIONS = {"scheme": "multinomial", "progress": False}
NEVER = {"resample": "never"}
EXACT_PANEL = {0.8: -24.631, 1.0: -23.877, 1.2: -23.462, 1.5: -23.166, 2.0: -22.999}
CHECKED_ALLELES = {2: -12.120, 5: -10.964, 10: -10.941, 20: -11.604}
CHECKED_BEARS = {3: -38.73, 6: -38.04, 10: -39.52}


def table_1(key: jax.Array, out: Path) -> None:
    methods = {
        "naive": (0, NEVER, 0.0677, 0.0035),
        "no resampling": (0.01, NEVER, 0.0686, 0.0029),
        "every 100 steps": (0.01, {"resample": "steps", "every": 100}, 0.0673, 0.0037),
        "stopping times": (0.01, {}, 0.0681, 0.0021),
    }
    rows = []
    for (name, (drift, options, mean, sd)), keys in zip(
        methods.items(), jax.random.split(key, (4, 100)), strict=True
    ):
        process = models.dirichlet_walk(drift=drift)
        runs = [
            jaxabc.sis(k, process, num_particles=5000, cv2_bound=0.3, **options, **OPTIONS)
            for k in keys
        ]
        estimates, errors, resamplings = np.array(
            [[run.estimate, run.estimate_se, run.num_resamplings] for run in runs]
        ).T
        figures = (estimates.mean(), mean, estimates.std(ddof=1), sd, errors.mean())
        rows.append([name, *(f"{x:.4f}" for x in figures), f"{resamplings.mean():.1f}"])
    header = ["", "mean", "paper", "sd", "paper", "reported se", "resamplings"]
    common.print_table(header, rows, title="Table 1: u(0.25, 0.25) = 0.067978, 100 runs of 5,000")


def curves(key, process, grid, runs, num_particles, **options) -> list[jaxabc.LikelihoodCurve]:
    return [
        jaxabc.likelihood_curve(k, process, grid, num_particles=num_particles, **options, **OPTIONS)
        for k in jax.random.split(key, runs)
    ]


def heights(group: list[jaxabc.LikelihoodCurve]) -> np.ndarray:
    return np.array([curve.log_likelihood for curve in group], float)


def report(
    title: str, path: Path, panels: dict, known: dict, reference: list | None = None
) -> None:
    """Save the figure, and print each method's mean and sd over runs where the answer is known."""
    ((name, grid),) = next(iter(panels.values()))[0].grid.items()
    places = [np.abs(np.asarray(grid) - value).argmin() for value in known]
    rows = [["exact or checked", *(f"{x:.2f}" for x in known.values()), ""]]
    figure, axes = plt.subplots(len(panels) // 2, 2, sharey=True, layout="constrained")
    figure.set_size_inches(10, 3.6 * len(panels) // 2)
    for panel, (label, group) in zip(axes.flat, panels.items(), strict=True):
        jaxabc.plots.likelihood_curves({"five runs": group}, axes=panel)
        panel.set_title(label)
        cells = [f"{x.mean():.2f} ± {x.std(ddof=1):.2f}" for x in heights(group).T[places]]
        rows.append([label, *cells, f"{np.mean([c.run.num_resamplings for c in group]):.1f}"])
    if reference:
        pooled = logsumexp(heights(reference), axis=0) - np.log(len(reference))
        paths = len(reference) * len(reference[0].run.log_weights)
        rows.append([f"reference, {paths:,} paths", *(f"{x:.2f}" for x in pooled[places]), ""])
        for panel in axes.flat:
            panel.plot(grid, pooled, color="black", linewidth=2)
    figure.savefig(path)
    header = ["", *(f"{name} = {value}" for value in known), "resamplings"]
    common.print_table(header, rows, title=f"{title}: log-likelihood, mean ± sd of five runs")


def figure_2(key: jax.Array, out: Path) -> None:
    process = models.panel_paths(PANEL, scale=(1.1, 0.9), shape=(0.8, 1.5))
    grid, keys = {"shape_1": np.linspace(0.8, 2.3, 16)}, jax.random.split(key, 3)
    panels = {
        "no resampling": curves(keys[0], process, grid, 5, 50_000, **NEVER),
        "stopping times": curves(keys[1], process, grid, 5, 50_000),
    }
    reference = curves(keys[2], process, grid, 10, 50_000)
    report("Figure 2", out / "chen-figure-2.png", panels, EXACT_PANEL, reference)


def figure_4(key: jax.Array, out: Path) -> None:
    methods = {
        "Griffiths-Tavaré": ("griffiths_tavare", NEVER),
        "Griffiths-Tavaré, every 10 steps": (
            "griffiths_tavare",
            {"resample": "steps", "every": 10},
        ),
        "Griffiths-Tavaré, stopping times": ("griffiths_tavare", {}),
        "Stephens-Donnelly": ("stephens_donnelly", NEVER),
    }
    grid, panels = {"theta": np.arange(2.0, 21.0)}, {}
    for (name, (proposal, options)), k in zip(
        methods.items(), jax.random.split(key, 4), strict=True
    ):
        process = models.allele_genealogies(TEN_ALLELES, 10.0, proposal)
        panels[name] = curves(k, process, grid, 5, 10_000, cv2_bound=4, **options)
    report("Figure 4", out / "chen-figure-4.png", panels, CHECKED_ALLELES)


def figure_5(key: jax.Array, out: Path) -> None:
    process = models.allele_genealogies(BEARS, 6.0)
    grid, keys = {"theta": np.arange(2.0, 13.0)}, jax.random.split(key, 3)
    panels = {
        "no resampling": curves(keys[0], process, grid, 5, 10_000, **NEVER),
        "stopping times": curves(keys[1], process, grid, 5, 10_000, cv2_bound=9),
    }
    reference = curves(keys[2], process, grid, 10, 10_000)
    report("Figure 5", out / "chen-figure-5.png", panels, CHECKED_BEARS, reference)


def main() -> None:
    parts = {part.__name__: part for part in (table_1, figure_2, figure_4, figure_5)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("figures"), help="where the figures go")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments, started = parser.parse_args(), time.perf_counter()
    arguments.out.mkdir(parents=True, exist_ok=True)
    common.print_hardware()
    # The weaker methods are meant to be poor; their curves are dotted where they are not trusted.
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    for number, (name, part) in enumerate(parts.items()):
        if name in arguments.only:
            part(jax.random.key(number), arguments.out)
            print(f"{time.perf_counter() - started:.0f} s so far, compiling included", flush=True)


if __name__ == "__main__":
    main()
