"""Keys, the cipher, and draws from NumPyro's distributions."""
