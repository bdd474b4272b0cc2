"""Ensembles that a Python program holds: numpy arrays or xarray, whole or a part on each rank."""
