"""What a member holds: its variables, and the grid, levels and times that each lies on.

Start at fields.py for the `Schema`, and then inference.py, which makes it from a file.
"""
