"""SLURM job chains."""
