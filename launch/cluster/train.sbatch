#!/usr/bin/env bash
# A training job that outlives time limits, preemption and failed nodes. With the environment active:
#
#   sbatch --ntasks=20 launch/cluster/train.sbatch --data data/mnist.h5 --out runs/mnist
#
# The arguments are the training options; without --out the run goes to runs/slurm-JOBID.
# DESTRESS_LAUNCHER replaces the launcher, for example "srun --mpi=pmix" for Open MPI, or "mpirun".
# DESTRESS_LIMITS goes to `destress-mpi launch`, for example "--max-restarts 5".
#
# With --no-kill, the job goes on without a node that fails. If that is the node of this script, Slurm requeues it.
#
#SBATCH --job-name=destress
#SBATCH --ntasks=20
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
set -u

export MPIRUN=${DESTRESS_LAUNCHER:-srun --mpi=pmi2}
read -ra limits <<<"${DESTRESS_LIMITS:-}"
# Kill the other ranks 5 s after the first has gone. --kill-on-bad-exit would start with SIGTERM, and they would
# spend Slurm's KillWait trying to checkpoint with a rank that is dead.
export SLURM_WAIT=5 SLURM_KILL_BAD_EXIT=0
# From 22.05 to 23.02, srun does not inherit --cpus-per-task.
[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

out=(--out "runs/slurm-$SLURM_JOB_ID")
for word in "$@"; do
  case $word in --out | --out=*) out=() ;; esac
done

# The warning goes to this shell alone (B:), which passes it on. A job that was cancelled gets none.
warned=
trap 'warned=yes; kill -USR1 "$job" 2>/dev/null' USR1
trap 'kill -TERM "$job" 2>/dev/null' TERM
"${PYTHON:-python}" -m destress_mpi launch ${limits[@]+"${limits[@]}"} -- ${out[@]+"${out[@]}"} --resume "$@" &
job=$!
while wait "$job"; kill -0 "$job" 2>/dev/null; do :; done
wait "$job"
code=$?

# A warning during start-up kills `launch` before it can exit with 75, so any failure after one is requeued.
if [ -n "$warned" ] && [ "$code" -ne 0 ] && [ "$code" -ne 1 ] && [ "$code" -ne 2 ]; then
  # One task of an array has the array's own SLURM_JOB_ID, which would requeue them all.
  own=$SLURM_JOB_ID
  [ -z "${SLURM_ARRAY_TASK_ID:-}" ] || own=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
  echo "requeueing job $own"
  scontrol requeue "$own"
fi
exit "$code"
