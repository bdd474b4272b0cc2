"""The parts of `parenkf tune`.

Start at case.py, and then search.py.
"""
