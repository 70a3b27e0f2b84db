"""Data as people keep it, turned into chunks of named columns. Nothing here knows the estimator."""
