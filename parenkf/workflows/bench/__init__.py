"""`parenkf bench`: cases of any size, timed on any number of ranks.

Start at scaling.py.
"""
