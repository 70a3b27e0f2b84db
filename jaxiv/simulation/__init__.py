"""What users call, and the checks that turn a request into a plan."""
