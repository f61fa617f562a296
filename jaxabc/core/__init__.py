"""Values and pure maths: models, priors, distances, kernels, weights and results."""
