"""Vectorised Approximate Bayesian Computation in JAX."""

from jaxabc import algorithms, baselines, checks, distances, models, plots, random, summaries
from jaxabc.analysis.adjustment import adjust
from jaxabc.analysis.amortised.classifier import Classifier, learn_classifier
from jaxabc.analysis.amortised.estimator import Estimator, amortize
from jaxabc.analysis.choice.comparison import Comparison, compare
from jaxabc.analysis.choice.runs import choose_model
from jaxabc.analysis.choice.tables import compare_tables
from jaxabc.analysis.choice.volumes import log_kernel_volume
from jaxabc.analysis.inference.infer import infer
from jaxabc.analysis.learned import learn_summary
from jaxabc.analysis.maximum_likelihood import maximum_likelihood
from jaxabc.core.data.vectors import join_summaries
from jaxabc.core.loops.lanes import pooled
from jaxabc.core.loops.while_loop import while_loop
from jaxabc.core.model.model import Augmentation, Model
from jaxabc.core.priors.families import PointMassMixture
from jaxabc.core.process import Process
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.status import JaxabcWarning, ModelError, SamplingError, Status
from jaxabc.core.tables.table import Table
from jaxabc.engine.sweeps import sweep
from jaxabc.engine.tables import simulate
from jaxabc.io.loading import load
from jaxabc.io.readers import (
    Dataset,
    Sites,
    read_alignment,
    read_compositions,
    read_genepop,
    read_haplotypes,
    read_microsatellites,
    read_spectrum,
    read_vcf,
)
from jaxabc.samplers.importance import importance_sampling
from jaxabc.samplers.mcmc.call import mcmc
from jaxabc.samplers.rejection import rejection
from jaxabc.samplers.sis.call import likelihood_curve, sis
from jaxabc.samplers.sis.results import LikelihoodCurve, SISResult
from jaxabc.samplers.smc.call import smc

__version__ = "0.1.0"

__all__ = [
    "Augmentation",
    "Classifier",
    "Comparison",
    "Dataset",
    "Estimator",
    "JaxabcWarning",
    "LikelihoodCurve",
    "Model",
    "ModelError",
    "PointMassMixture",
    "Posterior",
    "Process",
    "SISResult",
    "SamplingError",
    "Sites",
    "Status",
    "Table",
    "adjust",
    "algorithms",
    "amortize",
    "baselines",
    "checks",
    "choose_model",
    "compare",
    "compare_tables",
    "distances",
    "importance_sampling",
    "infer",
    "join_summaries",
    "learn_classifier",
    "learn_summary",
    "likelihood_curve",
    "load",
    "log_kernel_volume",
    "maximum_likelihood",
    "mcmc",
    "models",
    "plots",
    "pooled",
    "random",
    "read_alignment",
    "read_compositions",
    "read_genepop",
    "read_haplotypes",
    "read_microsatellites",
    "read_spectrum",
    "read_vcf",
    "rejection",
    "simulate",
    "sis",
    "smc",
    "summaries",
    "sweep",
    "while_loop",
]
