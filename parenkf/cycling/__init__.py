"""Forecast, analyse, repeat."""
