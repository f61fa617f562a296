"""Evidences, Bayes factors and the probabilities of models."""
