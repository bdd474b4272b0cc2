#!/bin/bash
# One run for each setting, as an array:  settings.sh analyze|cycle CONFIG FOLDER KEY=VALUE KEY=VALUE ...
# Run K writes FOLDER/K, and a last job collects their figures in FOLDER/results.json. RANKS sets each run's ranks.
set -euo pipefail
command=$1 config=$(realpath -- "$2") folder=$(realpath -m -- "$3") here=$(dirname -- "$(realpath -- "$0")")
shift 3
mkdir -p -- "$folder"

array=$(sbatch --parsable --job-name=parenkf-settings --chdir="$folder" --time="${SBATCH_TIMELIMIT:-60}" \
    --ntasks="${RANKS:-4}" --array="1-$#" /dev/stdin "$command" "$config" "$@" <<'JOB'
#!/bin/bash
setting=${*:SLURM_ARRAY_TASK_ID+2:1}
# A run that fails must not be credited with an older result.
if grep -qs '"summary.json"' "$SLURM_ARRAY_TASK_ID"/.parenkf/written-*; then rm -f "$SLURM_ARRAY_TASK_ID/summary.json"; fi
exec srun parenkf "$1" "$2" --overwrite --set="$setting" --set="output.directory=$PWD/$SLURM_ARRAY_TASK_ID"
JOB
)
sbatch --job-name=parenkf-collect --chdir="$folder" --time=10 --dependency="afterany:${array%%;*}" \
    "$here/collect.py" "$@"
