"""The serial filters, which take one observation after another.

Start at block.py, which finishes the observations' rows, and then state_update.py, which applies them.
"""
