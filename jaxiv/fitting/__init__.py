"""IV regression on real data, with the simulator's own kernels."""
