"""Distances and the taper: which observations reach which values.

Start at places.py, and then taper.py.
"""
