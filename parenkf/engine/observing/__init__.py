"""The observations of one analysis: their owners, H, and quality control.

Start at network.py, which gives each observation its owner and its H, and then priors.py.
"""
