"""The only importer of mpi4py: ranks, the decomposition, transposes and shared failure.

Start at world.py.
"""
