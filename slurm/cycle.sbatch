#!/bin/bash
# A cycling run of any length:  sbatch --ntasks=64 --time=4:00:00 cycle.sbatch CONFIG [--set KEY=VALUE ...]
# Before the time limit it checkpoints, and goes back into the queue. Give the signal more lead than a cycle takes.
#SBATCH --job-name=parenkf-cycle
#SBATCH --ntasks=4
#SBATCH --time=60
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

said=$(srun parenkf cycle --resume "$@")
printf '%s\n' "$said"
if [[ $said == *"Stopped after cycle"* ]]; then
    if ((${SLURM_RESTART_COUNT:-0} >= ${MOST_REQUEUES:-200})); then
        echo "Not requeued again: raise MOST_REQUEUES, or the time limit" >&2
        exit 1
    fi
    scontrol requeue "$SLURM_JOB_ID"
fi
