"""Distances and the taper: which observations reach which values."""
