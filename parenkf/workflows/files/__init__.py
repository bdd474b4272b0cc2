"""The files that the commands read and write.

Start at open_inputs.py, and then write_results.py.
"""
