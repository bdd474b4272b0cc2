"""The observations of each cycle, from files or from a twin's truth."""
