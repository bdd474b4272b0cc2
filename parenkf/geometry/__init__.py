"""Distances and cutoffs; grids, and their interpolation weights."""
