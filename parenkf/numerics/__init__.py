"""Array helpers and random numbers, which every layer uses.

Start at arrays.py, which names the types of array.
"""
