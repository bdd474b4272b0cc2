"""One file a method: its equations in plain numpy. Nothing here knows of files, ranks or compiled code.

Start at ensrf.py for a serial method, and at etkf.py for a local one. registry.py lists them all.
"""
