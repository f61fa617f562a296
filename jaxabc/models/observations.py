"""Published observations, as dicts by summary name."""

MICROSATELLITES = {"haplotypes": 316, "variance": 1.1488, "heterozygosity": 0.6358}
"""Eight Y-chromosome loci in 445 men (Didelot et al. 2010, after Pritchard et al. 1999)."""
