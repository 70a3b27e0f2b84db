"""Step-size tuning by differentiating the Monte Carlo error through the scan, or the predicted error."""
