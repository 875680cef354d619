#!/bin/bash
#SBATCH --job-name=mvgs
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32768M
#SBATCH --time=4:00:00
#SBATCH --output=mvgs-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@60

export MVGS_JOB="$SLURM_JOB_ID"
# Near the time limit the job queues itself again, and then resumes.
requeue() {
    kill $! && wait $!
    [ "${SLURM_RESTART_COUNT:-0}" -lt 20 ] && scontrol requeue "$MVGS_JOB"
}
trap requeue USR1
trap 'kill $!; wait $!' TERM
# No limit of its own, but once told to stop the program has 30 seconds.
timeout --foreground -k 30 0 mvgs submit --inside --cores 16 fit --resume --memory 15462MB lines.zarr trials.csv --env env --out results &
wait $!
