"""One reader for each observation format."""
