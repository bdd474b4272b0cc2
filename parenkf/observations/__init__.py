"""The observation table, its screening, and the operators that map a member to it.

Start at table.py, and then screening.py.
"""
