"""Observed quantities that no variable holds as it is. Each file is a family, and registry.py lists them."""
