"""Sparse factorizations and low-rank factors. Nothing here knows about oceans."""
