"""Passes over graphs. Each takes what a function computes, and rewrites it or finds its structure."""
