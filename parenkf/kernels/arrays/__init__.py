"""Loops over the members' values: packing, sums, inflation and transforms.

Start at inflation.py, which is the simplest. packing.py says how values are stored without land.
"""
