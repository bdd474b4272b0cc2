"""Settings: their names and defaults, how they are read, and which go together.

Start at tables.py, which has every setting, and then loading.py.
"""
