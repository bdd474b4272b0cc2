#!/bin/sh
# One analysis:  sbatch --ntasks=64 analyze.sbatch CONFIG [--set KEY=VALUE ...]
# Submit it with parenkf's environment active, and SLURM_MPI_TYPE set if the site's default does not suit your MPI.
#SBATCH --job-name=parenkf-analyze
#SBATCH --ntasks=4
#SBATCH --time=30
exec srun parenkf analyze "$@"
