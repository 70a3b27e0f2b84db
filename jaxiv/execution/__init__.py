"""The host's loop: jobs, their parts, tallies and progress."""
