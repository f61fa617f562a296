"""Published observations: summaries as dicts by name, and the data that sis takes."""

MICROSATELLITES = {"haplotypes": 316, "variance": 1.1488, "heterozygosity": 0.6358}
"""Eight Y-chromosome loci in 445 men (Didelot et al. 2010, after Pritchard et al. 1999)."""

SEQUENCES = {"variable_sites": 26, "haplotypes": 28}
"""63 Nuu-Chah-Nulth mitochondrial sequences of 360 sites, as given by Marjoram et al. (2003)."""

PANEL = "01110011000000010000100101100100010"
"""The states at times 0 to 34 in the panel example of Chen, Xie and Liu (2005)."""

TEN_ALLELES = (0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 4, 4, 1, 0, 0, 0, 0, 0, 0)
"""Counts of 20 microsatellite alleles among ten genes, in their section 6.4.1."""

BEARS = (0, 0, 0, 0, 0, 24, 134, 16, 32, 81, 0, 8, 0, 1, 0, 0, 0, 0, 0, 0)
"""Allele counts of 296 brown bears at locus G10M, in their section 6.4.2."""
