"""One reader for each observation format.

Start at registry.py, which tells the formats apart, and then delimited.py for CSV.
"""
