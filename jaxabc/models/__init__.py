"""Built-in models, and the public pieces that they are made from."""
