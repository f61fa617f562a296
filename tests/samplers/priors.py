"""Every NumPyro distribution that can be drawn from, with mild and with extreme arguments."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions import transforms as t

import jaxabc

A = np.array
EYE, COVARIANCE = np.eye(2, dtype="f"), A([[1, 0.6], [0.6, 2]], "f")
TIGHT, TRIL = A([[1, 0.9999], [0.9999, 1]], "f"), A([[1, 0], [0.5, 1]], "f")
PATH = A([[0, 1, 0], [1, 0, 1], [0, 1, 0]], "f")


def choose(*chances):
    return dist.Categorical(A(chances, "f"))


def mixture(chances, *parts):
    return dist.MixtureGeneral(choose(*chances), list(parts), support=constraints.real)


def bivariate(concentration):
    return dist.SineBivariateVonMises(0.5, 3.0, concentration, concentration, 0.2)


# For each name in numpyro.distributions, lists of arguments: mild first, then extreme.
ARGUMENTS = {
    "AsymmetricLaplace": lambda: [(0.0, 1.0, 2.0), (1e3, 1e-1, 50.0)],
    "AsymmetricLaplaceQuantile": lambda: [(0.0, 1.0, 0.3), (0.0, 1e-6, 0.001)],
    "BernoulliLogits": lambda: [(0.5,), (-6.0,)],
    "BernoulliProbs": lambda: [(0.3,), (0.999,)],
    "Beta": lambda: [(2.0, 3.0), (0.1, 0.1), (0.005, 0.02)],
    "BetaBinomial": lambda: [(2.0, 3.0, 10), (0.1, 0.1, 1000)],
    "BetaNegativeBinomial": lambda: [(2.0, 5.0, 3.0), (2.0, 1.5, 30.0)],
    "BetaProportion": lambda: [(0.3, 5.0), (0.9, 0.2)],
    "BinomialLogits": lambda: [(0.2, 10), (-8.0, 1000)],
    "BinomialProbs": lambda: [(0.3, 10), (0.5, 10_000)],
    "CAR": lambda: [(np.zeros(3), 0.5, 1.0, PATH), (np.zeros(3), 0.999, 1e4, PATH)],
    "CategoricalLogits": lambda: [(A([0.0, 1, -1]),), (A([0.0, -20, -20, -20, 2]),)],
    "CategoricalProbs": lambda: [(A([0.2, 0.5, 0.3]),), (A([0.5, 0, 0, 0, 0, 0, 0.5]),)],
    "Cauchy": lambda: [(0.0, 1.0), (1e4, 1e8)],
    "Chi2": lambda: [(3.0,), (0.01,)],
    "CirculantNormal": lambda: [(np.zeros(3), A([2.0, 1, 1])), (np.zeros(3), A([1, 0.999, 0.999]))],
    "Dagum": lambda: [(2.0, 3.0, 1.0), (0.2, 0.5, 1e5)],
    "Delta": lambda: [(2.0,), (A([1e-20, 1e20]),)],
    "Dirichlet": lambda: [(A([1.0, 2, 3]),), (A([0.1] * 3),), (A([0.005, 0.01, 1]),)],
    "DirichletMultinomial": lambda: [(A([1.0, 2, 3]), 10), (A([0.1] * 3), 100)],
    "DiscreteUniform": lambda: [(1, 20), (-1_000_000, 1_000_000)],
    "DoublyTruncatedPowerLaw": lambda: [(-2.0, 1.0, 10.0), (-1.1, 1e-8, 1e8)],
    "EulerMaruyama": lambda: [
        (A([0, 0.5, 1]), lambda x, _: (-x, 1.0), dist.Normal(0.0, 1.0)),
        (A([0, 0.5, 1]), lambda x, _: (-x, 0.01), dist.Normal(0.0, 10.0)),
    ],
    "ExpandedDistribution": lambda: [(dist.Delta(2.0), (2,)), (dist.Gamma(0.01, 0.01), (2,))],
    "Exponential": lambda: [(2.0,), (1e-20,)],
    "FoldedDistribution": lambda: [(dist.Normal(1.0, 1.0),), (dist.StudentT(0.5),)],
    "Gamma": lambda: [(2.0, 3.0), (0.001, 0.001), (1e4, 1e-3)],
    "GammaPoisson": lambda: [(2.0, 0.5), (0.1, 0.001)],
    "GaussianCopula": lambda: [(dist.Exponential(1.0), A([[1, 0.5], [0.5, 1]]))],
    "GaussianRandomWalk": lambda: [(1.0, 3), (1e-12, 3)],
    "GaussianStateSpace": lambda: [(2, 0.5 * EYE, COVARIANCE), (2, 30 * EYE, COVARIANCE)],
    "GeometricLogits": lambda: [(0.0,), (-9.0,)],
    "GeometricProbs": lambda: [(0.3,), (0.99,)],
    "Gompertz": lambda: [(1.0, 2.0), (1e-4, 1e3)],
    "Gumbel": lambda: [(0.0, 1.0), (1e9, 1e7)],
    "HalfCauchy": lambda: [(5.0,), (1e-10,)],
    "HalfNormal": lambda: [(1.0,), (1e15,)],
    "HurdleGamma": lambda: [(0.3, 2.0, 1.0), (0.98, 0.05, 1.0)],
    "HurdleLogNormal": lambda: [(0.3, 0.0, 1.0), (0.02, 0.0, 8.0)],
    "HurdleLogits": lambda: [(dist.Poisson(3.0), 0.0), (dist.HalfCauchy(1.0), 2.0)],
    "HurdlePoisson": lambda: [(0.3, 3.0), (0.9, 200.0)],
    "HurdleProbs": lambda: [(dist.Exponential(1.0), 0.3), (dist.Geometric(0.01), 0.9)],
    "Independent": lambda: [(dist.Normal(A([0.0, 1]), 1.0), 1), (dist.Beta(A([0.02, 5]), 0.1), 1)],
    "IntervalCensoredDistribution": lambda: [(dist.Normal(0.0, 1.0), 0.0, 0.0)],
    "InverseGamma": lambda: [(3.0, 2.0), (0.001, 0.001)],
    "InverseWishart": lambda: [(5.0, COVARIANCE), (2.5, 1e4 * COVARIANCE)],
    "InverseWishartCholesky": lambda: [(5.0, COVARIANCE), (2.5, 1e4 * COVARIANCE)],
    "Kumaraswamy": lambda: [(2.0, 3.0), (0.2, 0.2)],
    "LKJ": lambda: [(3, 2.0), (2, 0.3)],
    "LKJCholesky": lambda: [(3, 2.0), (2, 0.3), (3, 500.0)],
    "Laplace": lambda: [(0.0, 1.0), (0.0, 1e-15)],
    "LeftCensoredDistribution": lambda: [(dist.LogNormal(0.0, 1.0), False)],
    "LeftTruncatedDistribution": lambda: [(dist.Normal(0.0, 1.0), 0.5), (dist.Cauchy(), 100.0)],
    "LeftTruncatedGamma": lambda: [(dist.Gamma(2.0, 1.0), 1.0), (dist.Gamma(0.1, 1.0), 1e-3)],
    "Levy": lambda: [(1.0, 1.0), (1e-3, 1e6)],
    "LogNormal": lambda: [(0.0, 1.0), (0.0, 15.0)],
    "LogUniform": lambda: [(0.1, 10.0), (1e-20, 1e20)],
    "Logistic": lambda: [(0.0, 1.0), (-1e6, 1e3)],
    "LowRankMultivariateNormal": lambda: [
        (np.zeros(3), np.ones((3, 1)), np.ones(3)),
        (np.zeros(3), np.ones((3, 1)), np.full(3, 1e-3)),
    ],
    "LowerTruncatedPowerLaw": lambda: [(-2.5, 1.0), (-1.3, 1e-3)],
    "MaskedDistribution": lambda: [(dist.Normal(1.0, 2.0), True), (dist.Gamma(0.05), False)],
    "MatrixNormal": lambda: [(np.zeros((2, 2)), TRIL, TRIL), (100 * EYE, 0.1 * TRIL, TRIL)],
    "MixtureGeneral": lambda: [
        (choose(0.5, 0.5), [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 3.0)]),
        (choose(0.7, 0.3), [dist.Normal(0.0, 1e-4), dist.Cauchy(0.0, 10.0)]),
    ],
    "MixtureSameFamily": lambda: [
        (choose(0.3, 0.7), dist.Normal(A([-2.0, 2]), 1.0)),
        (choose(0.3, 0.7), dist.Gamma(A([0.05, 100]))),
        (choose(0.2, 0.3, 0.5), dist.Delta(A([0.1, 0.5, 2]))),
    ],
    "MultinomialLogits": lambda: [(A([0.0, 1, -1]), 10), (A([0.0, 5, -5]), 1000)],
    "MultinomialProbs": lambda: [(A([0.2, 0.5, 0.3]), 10), (A([0.2, 0.5, 0.3]), 1)],
    "MultivariateNormal": lambda: [(np.zeros(2), COVARIANCE), (np.zeros(2), TIGHT)],
    "MultivariateStudentT": lambda: [(5.0, np.zeros(2), TRIL), (1.0, np.zeros(2), TRIL)],
    "NegativeBinomial2": lambda: [(3.0, 2.0), (1000.0, 0.1)],
    "NegativeBinomialLogits": lambda: [(3.0, 0.0), (0.2, 5.0)],
    "NegativeBinomialProbs": lambda: [(3.0, 0.5), (0.2, 0.99)],
    "Normal": lambda: [(1.0, 2.0), (1e-13, 1e-15)],
    "OrderedLogistic": lambda: [(0.0, A([-1.0, 1])), (5.0, A([-1.0, 0, 9]))],
    "Pareto": lambda: [(1.0, 3.0), (1e3, 0.3)],
    "Poisson": lambda: [(3.0,), (0.01,), (1e4,)],
    "ProjectedNormal": lambda: [(A([1.0, 0]),), (A([0, 8.0, 8]),)],
    "RelaxedBernoulliLogits": lambda: [(0.5, 0.3), (0.2, 0.0)],
    "RightCensoredDistribution": lambda: [(dist.Exponential(1.0), False)],
    "RightTruncatedDistribution": lambda: [(dist.Normal(0.0, 1.0), 0.5), (dist.Cauchy(), -9.0)],
    "RightTruncatedGamma": lambda: [(dist.Gamma(2.0, 1.0), 3.0), (dist.Gamma(20.0, 1.0), 12.0)],
    "SineBivariateVonMises": lambda: [(0.5, 3.0, 2.0, 2.0, 0.2), (0.5, 3.1, 50.0, 50.0, 0.2)],
    "SineSkewed": lambda: [(bivariate(2.0), A([0.3, -0.3])), (bivariate(0.1), A([0.9, 0]))],
    "SoftLaplace": lambda: [(0.0, 1.0), (0.0, 1e12)],
    "StudentT": lambda: [(4.0,), (0.4,)],
    "TransformedDistribution": lambda: [
        (dist.Uniform(0.0, 1.0, validate_args=False), t.ExpTransform()),
        (dist.Beta(0.1, 0.1), t.AffineTransform(5.0, -2.0)),
        (dist.Normal(np.zeros(3), 1.0), t.OrderedTransform()),
    ],
    "TruncatedPolyaGamma": lambda: [()],
    "TwoSidedTruncatedDistribution": lambda: [
        (dist.Normal(0.0, 1.0), -1.0, 2.0),
        (dist.Normal(0.0, 1.0), 0.0, jnp.inf),
        (dist.Normal(0.0, 1.0), A([-np.inf, -np.inf, 1]), A([np.inf, 0, 1e9])),
    ],
    "TwoSidedTruncatedGamma": lambda: [(dist.Gamma(2.0), 1.0, 3.0), (dist.Gamma(0.5), 0.01, 9.0)],
    "Uniform": lambda: [(-1.0, 3.0), (1e6, 1e6 + 1e3)],
    "VonMises": lambda: [(0.0, 1.0), (3.14, 100.0)],
    "Weibull": lambda: [(1.0, 2.0), (1.0, 0.1)],
    "Wishart": lambda: [(5.0, COVARIANCE), (2.0, 1e-4 * COVARIANCE)],
    "WishartCholesky": lambda: [(5.0, COVARIANCE), (1.5, 1e-4 * COVARIANCE)],
    "ZeroInflatedLogits": lambda: [(dist.Poisson(3.0), 0.0), (dist.Binomial(100, 0.9), 3.0)],
    "ZeroInflatedPoisson": lambda: [(0.3, 3.0), (0.9, 200.0)],
    "ZeroInflatedProbs": lambda: [(dist.Poisson(3.0), 0.3), (dist.Geometric(0.001), 0.5)],
    "ZeroSumNormal": lambda: [(1.0, (3,)), (1e6, (3,))],
}
# The last needs TensorFlow Probability to draw.
CANNOT_BE_DRAWN = {"Distribution", "ImproperUniform", "Unit", "GaussianCopulaBeta"}

OTHERS = {
    "spike and slab": lambda: mixture((0.6, 0.4), dist.Delta(0.0), dist.Normal(0.0, 3.0)),
    "spike and slabs": lambda: mixture(
        (0.2, 0.4, 0.4), dist.Delta(1.0), dist.Normal(-3.0, 1.0), dist.Gamma(2.0)
    ),
    "point mass": lambda: jaxabc.PointMassMixture(dist.Gamma(0.05, 1.0), 1.0, 0.2),
}


def catalogue():
    """Each case's name, and a function that makes it."""
    cases = dict(OTHERS)
    for name, arguments in ARGUMENTS.items():
        for i in range(len(arguments()) if hasattr(dist, name) else 0):
            cases[f"{name}-{i}"] = lambda n=name, i=i: getattr(dist, n)(*ARGUMENTS[n]()[i])
    return cases
