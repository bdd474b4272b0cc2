"""Where members are kept: files, checkpoints and users' arrays; and the output folder.

Start at sources.py for reading, and at output_folder.py for how results are kept safe.
"""
