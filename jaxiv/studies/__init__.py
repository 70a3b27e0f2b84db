"""Simulations, sweeps and rate studies: the host side of the scan."""
