"""The functions that Python programs call. Each is a thin layer on a workflow. Start reading at analysis.py."""
