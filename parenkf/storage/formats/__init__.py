"""The formats that members can be stored in. Each is one file here, and one entry in the registry.

Start at protocol.py. mitgcm.py is a short example.
"""
