#!/usr/bin/env bash
# Usage, from the root of the checkout, with prt-ray and ray on PATH:
#   sbatch cluster/slurm.sbatch RUN [ARGUMENTS OF LAUNCH...]
# RUN must outlive the job: use a project file system or s3://, never a node's scratch disk.
#
#SBATCH --job-name=prt-ray
#SBATCH --nodes=4
#SBATCH --exclusive
# --exclusive gives all of a node's cores, and only this gives all of its memory.
#SBATCH --mem=0
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@120
set -euo pipefail

# The token lasts for this job, and srun hands it to the nodes in their environment.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token
# A head that has opted out still posts one report, and without this file it probes cloud metadata.
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
[ -e ~/ray_bootstrap_config.yaml ] || echo '{}' >~/ray_bootstrap_config.yaml
# Each worker has one core, whatever the site's modules have set.
export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONHASHSEED=0

# The usual limits of open files and of threads end at a few hundred workers. Each node raises its
# own, since a site may keep srun from passing them on.
raise_limits() {
  ulimit -S -n 65536 2>/dev/null || ulimit -S -n hard
  ulimit -S -u hard
}
# A node that the head has given up must start afresh.
join_cluster() {
  raise_limits
  until ray start --block --address="$RAY_ADDRESS" --num-cpus="$SLURM_CPUS_ON_NODE"; do sleep 5; done
}
raise_limits

# Not under TMPDIR, which is often too long for the paths of Ray's sockets.
scratch=$(mktemp -d /tmp/ray-XXXXXX)
ray start --block --head --include-dashboard=false --temp-dir="$scratch" \
  --num-cpus="$SLURM_CPUS_ON_NODE" &
head=$!
until [ -s "$scratch/ray_current_cluster" ]; do
  kill -0 "$head" # ends the job if the head has failed
  sleep 1
done
RAY_ADDRESS=$(<"$scratch/ray_current_cluster")
export RAY_ADDRESS

others=$((SLURM_JOB_NUM_NODES - 1))
if [ "$others" -gt 0 ]; then
  # Unbound, so that a site's default cannot hold all of a node's workers to one core.
  srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" \
    --whole --cpu-bind=none --no-kill --kill-on-bad-exit=0 --export=ALL \
    bash -c "$(declare -f raise_limits join_cluster); join_cluster" &
fi

# As the job's own process, prt-ray gets the signal above and saves. When it ends, Slurm ends Ray.
exec cluster/launch-or-resume "$@"
