#!/bin/bash
#SBATCH --job-name=slicerecon
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --gpus-per-node=4
#SBATCH --time=02:00:00
#SBATCH --requeue
#
# One reconstruction on all the GPUs of several nodes. From a folder that every node sees:
#
#   sbatch deploy/slurm.sh scan.zarr -o result.zarr [other flags of slicerecon submit]
#
# A job that is killed or runs out of time resumes when it is submitted again.
#
#   SLICERECON_INTERFACE  the network between the nodes (default: ib0)
#   SLICERECON_WORKER     the worker command; for CPUs, "dask worker --nworkers 16 --nthreads 1"
#   SLICERECON_READERS    workers on each node that only ingest (default: one a CPU, beside GPUs)
#   SLICERECON_DEPLOY     this folder (default: ./deploy), since sbatch runs a copy of this script
set -euo pipefail
interface=${SLICERECON_INTERFACE:-ib0}
read -ra worker <<< "${SLICERECON_WORKER:-dask cuda worker --nthreads 4}"
state=$(mktemp -d "$PWD/slicerecon-$SLURM_JOB_ID-XXXXXX")
started=()
trap 'kill "${started[@]}" 2> /dev/null || true; wait; rm -rf "$state"' EXIT

# Other users share the network, so every connection needs a certificate of this job.
sh "${SLICERECON_DEPLOY:-deploy}/make-certificates.sh" "$state" 2> /dev/null
join() {
    flags=(--scheduler-file "$state/scheduler.json" --tls-ca-file "$state/ca.pem"
           --tls-cert "$state/$1.pem" --tls-key "$state/$1.key")
}
network=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)

join scheduler
# With TLS, the scheduler takes an address but no --interface.
host=$(python -c 'import sys, distributed.utils as u; print(u.get_ip_interface(sys.argv[1]))' "$interface")
dask scheduler --host "$host" --port 0 "${network[@]}" "${flags[@]}" &
started+=($!)
until grep -qs address "$state/scheduler.json"; do
    kill -0 "${started[0]}"
    sleep 1
done

join worker
# Batches are sized for the device, perhaps before any worker has joined.
device=auto readers=0
[[ ${worker[*]} != *"cuda worker"* ]] || device=cuda readers=${SLURM_CPUS_PER_TASK:-1}
readers=${SLICERECON_READERS:-$readers}
on_each_node() {
    # Some versions of srun do not inherit the CPUs of a task from sbatch.
    # The variables make glibc reuse large arrays, whose pages the system would have to clear.
    MALLOC_TRIM_THRESHOLD_=536870912 MALLOC_MMAP_MAX_=0 MALLOC_ARENA_MAX=1 \
        srun --ntasks="$SLURM_JOB_NUM_NODES" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --overlap \
        "$@" --interface "$interface" "${network[@]}" "${flags[@]}" &
    started+=($!)
}
on_each_node "${worker[@]}"
((readers == 0)) || on_each_node dask worker --nworkers "$readers" --nthreads 1 --resources ingest=1

join client
slicerecon submit --device "$device" "$@" "${flags[@]}"
