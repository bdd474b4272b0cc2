#!/bin/bash
# Scaling benchmarks, as an array over rank counts:  scaling.sh FOLDER 1,2,4,64 [options of `parenkf bench`]
# A last job collects FOLDER/scaling.json and draws FOLDER/scaling.png. SBATCH_PARTITION and the like apply.
set -euo pipefail
folder=$1 counts=$2
shift 2
mkdir -p -- "$folder"
most=$(tr , '\n' <<<"$counts" | sort -n | tail -n 1)
IFS=, read -ra each <<<"$counts"

# One task at a time, so that they do not time each other's use of the file system.
array=$(sbatch --parsable --job-name=parenkf-bench --chdir="$folder" --time="${SBATCH_TIMELIMIT:-60}" \
    --ntasks="$most" --array="1-${#each[@]}%1" /dev/stdin "$counts" "$@" <<'JOB'
#!/bin/bash
ranks=$(cut -d, -f "$SLURM_ARRAY_TASK_ID" <<<"$1")
exec srun --ntasks="$ranks" parenkf bench . --ranks "$ranks" "${@:2}"
JOB
)
sbatch --job-name=parenkf-collect --chdir="$folder" --time=10 --dependency="afterany:${array%%;*}" <<'JOB'
#!/bin/sh
exec parenkf plot .
JOB
