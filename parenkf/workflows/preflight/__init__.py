"""All that is refused or warned of before the work. The runs, `check`, `submit` and the Python API come through here.

What only the members' values can show is found by the engine, which `check` and `submit` rehearse.

Start at analysis.py.
"""
