#!/bin/sh
# Starts one Dask worker for FlowRec: worker.sh tcp://scheduler:8786 [--resources GPU=1] [more options of Dask's]
# One task at a time on one thread keeps results repeatable, and lets a task measure its own memory.
export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONSAFEPATH=1
exec dask worker --nthreads 1 --memory-limit 0 --no-dashboard "$@"
