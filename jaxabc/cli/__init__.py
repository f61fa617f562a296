"""The `jaxabc` command."""
