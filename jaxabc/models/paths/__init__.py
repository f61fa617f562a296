"""Random paths, for `sis` and for ABC."""
