"""The observations of one analysis: their owners, H, and quality control."""
