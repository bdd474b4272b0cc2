"""The serial filters, which take one observation after another."""
