"""Distances and cutoffs; grids, and their interpolation weights.

Start at grid.py, which says what every kind of grid offers.
"""
