"""The model, and what tracing it finds out."""
