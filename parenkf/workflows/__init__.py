"""The commands' work, each from its inputs to its results.

Start at analyze.py, which is the shortest whole command.
"""
