"""Observed data and summaries: reading, naming, checking and scaling them."""
