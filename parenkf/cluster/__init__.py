"""SLURM job chains and scaling benchmarks."""
