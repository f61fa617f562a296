"""What is done with results: comparison, adjustment, calibration and plots."""
