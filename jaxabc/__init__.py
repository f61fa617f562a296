"""Vectorised Approximate Bayesian Computation in JAX."""

from jaxabc import models
from jaxabc.analysis import checks, plots
from jaxabc.analysis.adjustment import adjust
from jaxabc.analysis.comparison import Comparison, compare
from jaxabc.analysis.inference.infer import infer
from jaxabc.analysis.learned import learn_summary
from jaxabc.analysis.maximum_likelihood import maximum_likelihood
from jaxabc.analysis.model_choice import choose_model
from jaxabc.analysis.table_comparison import compare_tables
from jaxabc.analysis.volumes import log_kernel_volume
from jaxabc.core import distances, random
from jaxabc.core.families import PointMassMixture
from jaxabc.core.model import Augmentation, Model
from jaxabc.core.posterior import Posterior
from jaxabc.core.process import Process
from jaxabc.core.status import JaxabcWarning, ModelError, SamplingError, Status
from jaxabc.core.summaries import join_summaries
from jaxabc.core.table import Table
from jaxabc.engine.sweeps import sweep
from jaxabc.engine.tables import simulate
from jaxabc.io.loading import load
from jaxabc.io.readers import (
    Dataset,
    read_alignment,
    read_compositions,
    read_genepop,
    read_haplotypes,
    read_microsatellites,
)
from jaxabc.samplers import baselines
from jaxabc.samplers.importance import importance_sampling
from jaxabc.samplers.mcmc import mcmc
from jaxabc.samplers.rejection import rejection
from jaxabc.samplers.sis import likelihood_curve, sis
from jaxabc.samplers.sis_results import LikelihoodCurve, SISResult
from jaxabc.samplers.smc import smc

__version__ = "0.1.0"

__all__ = [
    "Augmentation",
    "Comparison",
    "Dataset",
    "JaxabcWarning",
    "LikelihoodCurve",
    "Model",
    "ModelError",
    "PointMassMixture",
    "Posterior",
    "Process",
    "SISResult",
    "SamplingError",
    "Status",
    "Table",
    "adjust",
    "baselines",
    "checks",
    "choose_model",
    "compare",
    "compare_tables",
    "distances",
    "importance_sampling",
    "infer",
    "join_summaries",
    "learn_summary",
    "likelihood_curve",
    "load",
    "log_kernel_volume",
    "maximum_likelihood",
    "mcmc",
    "models",
    "plots",
    "random",
    "read_alignment",
    "read_compositions",
    "read_genepop",
    "read_haplotypes",
    "read_microsatellites",
    "rejection",
    "simulate",
    "sis",
    "smc",
    "sweep",
]
