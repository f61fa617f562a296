"""Plots with matplotlib, public as `jaxabc.plots`.

Each function returns a matplotlib figure: save it with `figure.savefig(path)`. Those that take
`axes=` draw in existing axes instead. Weights are always respected, and names stay plain text.
"""

from jaxabc.plots.checks import calibration, cross_validation, goodness_of_fit, predictive
from jaxabc.plots.choices import confusion, model_probabilities
from jaxabc.plots.compositions import ternary
from jaxabc.plots.curves import likelihood_curves
from jaxabc.plots.populations import demography, spectrum
from jaxabc.plots.posteriors import marginals, pairs
from jaxabc.plots.progress import history, traces

__all__ = [
    "calibration",
    "confusion",
    "cross_validation",
    "demography",
    "goodness_of_fit",
    "history",
    "likelihood_curves",
    "marginals",
    "model_probabilities",
    "pairs",
    "predictive",
    "spectrum",
    "ternary",
    "traces",
]
