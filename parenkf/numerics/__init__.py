"""Array helpers and random numbers, which every layer uses."""
