"""The model, its members, and the groups of ranks that advance them."""
