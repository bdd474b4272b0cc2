"""Forecast models, and the noise that stands for their error."""
