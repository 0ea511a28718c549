#!/usr/bin/env bash
# One array task for each TOML file of options. From the checkout, with the environment active:
#
#   sbatch --array=0-2 launch/cluster/sweep.sbatch sweep/a.toml sweep/b.toml sweep/c.toml
#
# Task i runs the i-th file into runs/sweep-ARRAYID/i-NAME, and is requeued and resumed like train.sbatch.
#
#SBATCH --job-name=destress-sweep
#SBATCH --ntasks=20
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
set -u

configs=("$@")
task=${SLURM_ARRAY_TASK_ID:-}
if [ -z "$task" ] || [ "$task" -ge $# ]; then
  echo "error: there are $# files of options, so submit with --array=0-$(($# - 1))." >&2
  exit 2
fi
name=$(basename -- "${configs[task]}" .toml)
exec bash "${DESTRESS_HOME:-.}/launch/cluster/train.sbatch" \
  --config="${configs[task]}" --out "runs/sweep-$SLURM_ARRAY_JOB_ID/$task-$name"
