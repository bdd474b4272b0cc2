"""Statistics and pictures.

Start at innovations.py for the summary's figures, and at figures.py for what all pictures share.
"""
