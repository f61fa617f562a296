"""Published observations, as dicts by summary name."""

MICROSATELLITES = {"haplotypes": 316, "variance": 1.1488, "heterozygosity": 0.6358}
"""Eight Y-chromosome loci in 445 men (Didelot et al. 2010, after Pritchard et al. 1999)."""

SEQUENCES = {"variable_sites": 26, "haplotypes": 28}
"""63 Nuu-Chah-Nulth mitochondrial sequences of 360 sites, as given by Marjoram et al. (2003)."""
