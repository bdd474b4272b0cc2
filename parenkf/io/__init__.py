"""Member files, observation files, results and checkpoints."""
