"""Running many simulations. Knows no algorithm."""
