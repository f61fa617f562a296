"""What builds the manual and the notebooks."""
