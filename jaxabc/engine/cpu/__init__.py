"""What makes a CPU fast. `JAXABC_PLAIN_JAX=1` turns off the interpreter and the rewriting."""
