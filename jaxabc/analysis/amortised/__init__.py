"""Networks that are trained once, and then answer for any observation."""
