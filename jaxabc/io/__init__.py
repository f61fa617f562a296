"""Bytes: saved results, Parquet shards and readers of users' files."""
