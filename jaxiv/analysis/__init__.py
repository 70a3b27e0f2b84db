"""What is read from a result: rates, and the best of several runs."""
