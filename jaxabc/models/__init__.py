"""Built-in models, and the public pieces that they are made from."""

from jaxabc.models import observations
from jaxabc.models.compositions.gibbs import simplex_gibbs
from jaxabc.models.compositions.likelihood import simplex_log_likelihood, simplex_maximum_likelihood
from jaxabc.models.compositions.model import simplex, simplex_example
from jaxabc.models.compositions.projection import project_to_simplex
from jaxabc.models.compositions.summaries import simplex_distance
from jaxabc.models.counts import (
    geometric_counts,
    geometric_log_evidence,
    poisson_counts,
    poisson_log_evidence,
)
from jaxabc.models.genetics.alleles import allele_counts, allele_genealogies
from jaxabc.models.genetics.demographies import Demography
from jaxabc.models.genetics.dna.alignments import Alignment
from jaxabc.models.genetics.dna.model import sequences
from jaxabc.models.genetics.dna.mutation import mutate
from jaxabc.models.genetics.dna.substitution import Substitution, f84
from jaxabc.models.genetics.stepwise.model import microsatellites
from jaxabc.models.genetics.structure.model import history_at, populations
from jaxabc.models.genetics.trees import Tree, coalescent
from jaxabc.models.observations import MICROSATELLITES
from jaxabc.models.paths.dirichlet import dirichlet_walk
from jaxabc.models.paths.panel import panel_paths, panel_visits
from jaxabc.models.paths.walks import lattice_walks
from jaxabc.models.reactions.filtering import reaction_likelihood, reaction_process
from jaxabc.models.reactions.model import reactions

__all__ = [
    "MICROSATELLITES",
    "Alignment",
    "Demography",
    "Substitution",
    "Tree",
    "allele_counts",
    "allele_genealogies",
    "coalescent",
    "dirichlet_walk",
    "f84",
    "geometric_counts",
    "geometric_log_evidence",
    "history_at",
    "lattice_walks",
    "microsatellites",
    "mutate",
    "observations",
    "panel_paths",
    "panel_visits",
    "poisson_counts",
    "poisson_log_evidence",
    "populations",
    "project_to_simplex",
    "reaction_likelihood",
    "reaction_process",
    "reactions",
    "sequences",
    "simplex",
    "simplex_distance",
    "simplex_example",
    "simplex_gibbs",
    "simplex_log_likelihood",
    "simplex_maximum_likelihood",
]
