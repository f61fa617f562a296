"""`infer`: one call that chooses the proposals, the summaries, the tolerance and the adjustment."""
