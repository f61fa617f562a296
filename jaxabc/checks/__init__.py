"""Checks of a sampler, a tolerance, a comparison of models, and a model's fit.

| Question                                         | Check                                      |
|--------------------------------------------------|--------------------------------------------|
| Are the posteriors of the right place and width? | `calibration`                              |
| Which tolerance suits this table?                | `cross_validation`                         |
| Can these summaries tell the models apart?       | `confusion`                                |
| Which features of the data does the model miss?  | `prior_predictive`, `posterior_predictive` |
| Can the model produce the observation at all?    | `goodness_of_fit`                          |

Each result prints as a table and has `plot()`.
"""

from jaxabc.checks.choice import Confusion, confusion
from jaxabc.checks.fit import GoodnessOfFit, goodness_of_fit
from jaxabc.checks.predictive import Predictive, posterior_predictive, prior_predictive
from jaxabc.checks.ranks import Calibration, calibration
from jaxabc.checks.tolerances import CrossValidation, cross_validation

__all__ = [
    "Calibration",
    "Confusion",
    "CrossValidation",
    "GoodnessOfFit",
    "Predictive",
    "calibration",
    "confusion",
    "cross_validation",
    "goodness_of_fit",
    "posterior_predictive",
    "prior_predictive",
]
