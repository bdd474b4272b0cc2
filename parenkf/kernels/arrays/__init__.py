"""Loops over the members' values: packing, sums, inflation and transforms."""
