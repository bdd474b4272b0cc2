"""Settings: their names and defaults, how they are read, and which go together."""
