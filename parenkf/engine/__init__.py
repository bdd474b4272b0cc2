"""One update of a distributed ensemble: the filters joined to the decomposition.

Start at analysis.py, which reads, assimilates and writes. engine.py holds the ensemble that it works on.
"""
