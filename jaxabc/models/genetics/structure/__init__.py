"""Several populations: their history, the genealogies in it, and markers on those."""
