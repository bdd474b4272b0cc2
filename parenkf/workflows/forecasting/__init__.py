"""The model, its members, and the groups of ranks that advance them.

Start at experiment.py, and then forecaster.py.
"""
