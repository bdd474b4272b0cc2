"""The ensemble smoother with multiple data assimilation.

Start at calibrator.py.
"""
