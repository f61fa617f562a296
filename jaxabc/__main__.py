"""`python -m jaxabc`, the same as the `jaxabc` command."""

from jaxabc.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
