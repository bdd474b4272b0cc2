"""Reading the members in slabs, and checking them as they come in."""
