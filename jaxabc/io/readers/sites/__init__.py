"""SNPs of several populations: VCF, and dadi's spectra."""
