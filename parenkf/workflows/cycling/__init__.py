"""Forecast, analyse, repeat.

Start at cycler.py, which has one cycle.
"""
