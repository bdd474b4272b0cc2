"""The observation table, its screening, and the operators that map a member to it."""
