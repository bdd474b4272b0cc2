"""Observed quantities that no variable holds as it is. Each file is a family, and registry.py lists them.

Start at view.py for what a quantity's function is given.
"""
