"""Vectorised Approximate Bayesian Computation in JAX."""

from jaxabc import models
from jaxabc.core import distances, random
from jaxabc.core.model import Augmentation, Model
from jaxabc.core.posterior import Posterior
from jaxabc.core.priors import PointMassMixture
from jaxabc.core.status import JaxabcWarning, ModelError, SamplingError, Status
from jaxabc.core.summaries import join_summaries
from jaxabc.samplers.rejection import rejection

__version__ = "0.1.0"

__all__ = [
    "Augmentation",
    "JaxabcWarning",
    "Model",
    "ModelError",
    "PointMassMixture",
    "Posterior",
    "SamplingError",
    "Status",
    "distances",
    "join_summaries",
    "models",
    "random",
    "rejection",
]
