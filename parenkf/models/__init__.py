"""Forecast models, and the noise that stands for their error.

Start at protocol.py for what a model must offer. program.py runs one that is a program.
"""
