"""The commands' work, each from its inputs to its results."""
