"""The local filters, which solve an analysis at each location.

Start at from_equations.py, which is the plain form, and then letkf.py, which is the fast one.
"""
