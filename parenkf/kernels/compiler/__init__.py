"""How kernels are compiled and cached, and the vector instructions that they are made of.

Start at jit.py, which has the decorators that every kernel uses.
"""
