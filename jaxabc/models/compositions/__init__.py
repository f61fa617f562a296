"""The latent Gaussian model for proportions with zeros (Butler, Glasbey and Wanless 2007)."""
