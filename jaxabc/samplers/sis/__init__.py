"""`sis`: sequential importance sampling with stopping-time resampling."""
