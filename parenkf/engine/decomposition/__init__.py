"""Which rank holds which values, and how values travel between ranks and files."""
