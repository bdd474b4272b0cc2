"""The observations of each cycle, from files or from a twin's truth.

Start at window.py, and then file_feed.py.
"""
