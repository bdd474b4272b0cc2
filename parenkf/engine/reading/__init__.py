"""Reading the members in slabs, and checking them as they come in.

Start at schedule.py, which says which rank reads which slab.
"""
