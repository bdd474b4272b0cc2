"""The methods' arithmetic, compiled; with the searches, SIMD vectors and cache that it needs.

Read a method's equations in methods/ first. Then start at serial/state_update.py or local/letkf.py.
"""
