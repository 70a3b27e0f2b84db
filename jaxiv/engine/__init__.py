"""Noise, the one scan, tiles and devices. The engine knows no algorithm and no problem by name."""
