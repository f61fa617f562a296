"""Reaction networks: epidemics, populations and chemistry, an event at a time."""
