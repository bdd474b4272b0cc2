"""Distances, tapers, neighbour search, grids and their interpolation weights."""
