"""DNA sequences on a coalescent tree: mutation, summaries and local moves."""
