#!/bin/bash
#PBS -N mvgs
#PBS -l select=1:ncpus=1:mpiprocs=1:mem=4096mb
#PBS -l walltime=4:00:00
#PBS -J 1-20
#PBS -j oe
#PBS -r y
#PBS -V

cd "$PBS_O_WORKDIR" || exit
export MVGS_JOB="${MVGS_JOB:-$PBS_JOBID}"
mvgs cv --resume --seed "$PBS_ARRAY_INDEX" --memory 3865MB lines.zarr trials.csv --env env --scheme cv2 --out cv-"$PBS_ARRAY_INDEX"
