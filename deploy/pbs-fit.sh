#!/bin/bash
#PBS -N mvgs
#PBS -l select=4:ncpus=16:mpiprocs=1:mem=32768mb
#PBS -l walltime=4:00:00
#PBS -j oe
#PBS -r y
#PBS -V

cd "$PBS_O_WORKDIR" || exit
export MVGS_JOB="${MVGS_JOB:-$PBS_JOBID}"
timeout --foreground -k 30 14340 mvgs submit --inside --cores 16 fit --resume --memory 15462MB lines.zarr trials.csv --env env --out results
status=$?
# Near the time limit the job submits itself again, and then resumes.
if [ $status != 0 ] && [ $SECONDS -ge 14340 ] && [ "${MVGS_RESTARTS:-0}" -lt 20 ]; then
    MVGS_RESTARTS=$((${MVGS_RESTARTS:-0} + 1)) qsub <"$0"
fi
exit $status
