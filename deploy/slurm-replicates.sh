#!/bin/bash
#SBATCH --job-name=mvgs
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=4096M
#SBATCH --time=4:00:00
#SBATCH --array=1-20
#SBATCH --output=mvgs-%A-%a.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@60

export MVGS_JOB="${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}"
# Near the time limit the job queues itself again, and then resumes.
requeue() {
    kill $! && wait $!
    [ "${SLURM_RESTART_COUNT:-0}" -lt 20 ] && scontrol requeue "$MVGS_JOB"
}
trap requeue USR1
trap 'kill $!; wait $!' TERM
# No limit of its own, but once told to stop the program has 30 seconds.
timeout --foreground -k 30 0 mvgs cv --resume --seed "$SLURM_ARRAY_TASK_ID" --memory 3865MB lines.zarr trials.csv --env env --scheme cv2 --out cv-"$SLURM_ARRAY_TASK_ID" &
wait $!
