"""Microsatellites under the coalescent, with single-step mutation (Didelot et al. 2010)."""
