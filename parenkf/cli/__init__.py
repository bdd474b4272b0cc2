"""The `parenkf` command.

Start at main.py, which calls one function in commands.py for each command.
"""
