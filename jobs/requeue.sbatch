#!/bin/bash
# Run a job under Slurm, and requeue it whenever it stops early with a checkpoint:
#   sbatch --ntasks=256 --time=04:00:00 jobs/requeue.sbatch job.toml [more flags for fgs-mpi]
#   sbatch --array=0-11 jobs/requeue.sbatch sweep.toml
# docs/clusters.md says more.
#SBATCH --job-name=fgs-mpi
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's MPI and activate the environment here, unless sbatch passes them on.

launcher=${LAUNCHER:-srun}  # or "srun --mpi=pmi2", "srun --mpi=pmix", "mpirun"
most_requeues=${MOST_REQUEUES:-50}

id=$SLURM_JOB_ID
flags=()
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    id=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID  # The bare id may stand for the whole array.
    flags+=(--index "$SLURM_ARRAY_TASK_ID")
fi

# Signals do not always get through a launcher, so the run also watches the clock.
end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs "$id" --format %e)
if [[ $end =~ ^[0-9]+$ ]]; then
    flags+=(--walltime "$((end - $(date +%s)))s")
fi

$launcher fgs-mpi "$@" "${flags[@]}"
status=$?

if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_requeues" ]; then
    scontrol requeue "$id"
fi
exit "$status"
