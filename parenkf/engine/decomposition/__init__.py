"""Which rank holds which values, and how values travel between ranks and files.

Start at domain.py for a rank's part of the state, and then transpose.py.
"""
