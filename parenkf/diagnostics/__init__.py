"""Statistics and pictures."""
