#!/usr/bin/env bash
# Usage, from the root of the checkout, with prt-ray and ray on PATH:
#   sbatch cluster/slurm.sbatch RUN [ARGUMENTS OF LAUNCH...]
#   sbatch cluster/slurm.sbatch RUN resume [ARGUMENTS OF RESUME...]
# RUN must outlive the job: use a project file system or s3://, never a node's scratch disk.
# At its time limit the job saves and requeues itself, up to MAX_REQUEUES times (10 by default).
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
# Not TERM, which is how scancel ends a job.
#SBATCH --signal=B:USR1@120
set -uo pipefail

is_late=false is_cancelled=false
trap 'is_late=true' USR1
trap 'is_cancelled=true' TERM INT HUP

readonly BAD_INPUT=2 ABORTED=3 STOPPED=130
readonly START_PATIENCE_S=300 END_PATIENCE_S=20
max_requeues=${MAX_REQUEUES:-10}
requeues=${SLURM_RESTART_COUNT:-0}
run=${1:-}

fail() {
  echo "Error: $2" >&2
  exit "$1"
}

is_running() { kill -0 "$1" 2>/dev/null; }

must_end() { $is_late || $is_cancelled; }

# The address by which Slurm reaches another node of this job, or this node if it is alone.
peer_address() {
  local peer
  peer=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | grep -vxF -m 1 "$SLURMD_NODENAME")
  scontrol show node "${peer:-$SLURMD_NODENAME}" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p'
}

start_head() {
  local give_up_at=$((SECONDS + START_PATIENCE_S)) address_file=$scratch/ray/ray_current_cluster
  cluster/ray-node "$scratch" "$(peer_address)" <"$lifeline" 9>&- &
  head=$!
  until [ -s "$address_file" ]; do
    if must_end; then return; fi
    if ! is_running "$head" || [ "$SECONDS" -ge "$give_up_at" ]; then
      fail $ABORTED "Ray did not start on $SLURMD_NODENAME. Mend what it says above, and submit again."
    fi
    sleep 0.2
  done
  RAY_ADDRESS=$(<"$address_file")
  export RAY_ADDRESS
}

start_other_nodes() {
  local others=$((SLURM_JOB_NUM_NODES - 1))
  if [ "$others" = 0 ]; then return; fi
  # Unbound, so that a site's default cannot hold all of a node's workers to one core.
  srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" \
    --whole --cpu-bind=none --no-kill --kill-on-bad-exit=0 --wait=0 --input=all --export=ALL \
    cluster/ray-node "$scratch" <"$lifeline" 9>&- &
}

# Returns prt-ray's exit code. At a signal, prt-ray is asked to save and end.
play() {
  if [ "${2:-}" = resume ]; then
    prt-ray resume "$run" "${@:3}" --address auto ${WORKERS:+--workers "$WORKERS"} 9>&- &
  else
    cluster/launch-or-resume "$@" 9>&- &
  fi
  local driver=$!
  # It is also asked if this script is killed.
  { read -r || kill -TERM "$driver"; } <"$lifeline" 9>&- &
  local watcher=$!
  while is_running "$driver" && ! must_end; do sleep 0.2; done
  if is_running "$driver"; then kill -TERM "$driver"; fi
  # A signal would cut `wait` short.
  while is_running "$driver"; do sleep 0.2; done
  if is_running "$watcher"; then kill -KILL "$watcher" && wait "$watcher" 2>/dev/null; fi
  wait "$driver"
}

end_cluster() {
  exec 9>&-
  local give_up_at=$((SECONDS + END_PATIENCE_S))
  # srun waits for a lost node until Slurm gives it up.
  while [ -n "$(jobs -pr)" ] && [ "$SECONDS" -lt "$give_up_at" ]; do sleep 0.2; done
  for process in $(jobs -pr); do kill -TERM "$process"; done
  rm -rf "$scratch"
}

requeue() {
  local job=$SLURM_JOB_ID
  # An array's last task has the id of the whole array.
  if [ -n "${SLURM_ARRAY_JOB_ID:-}" ]; then job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID; fi
  if prt-ray status "$run" --json 2>/dev/null | grep '"why": "asked to stop"' >/dev/null; then
    return
  fi
  # Slurm would also requeue a job that has just been cancelled.
  if $is_cancelled || [ "$(squeue --noheader --format=%T --jobs="$job")" != RUNNING ]; then
    return
  fi
  if [ "$requeues" -ge "$max_requeues" ]; then
    echo "The time is up, and so are the job's $max_requeues requeues. Submit it again to go on." >&2
  else
    echo "The time is up, so the job is requeued ($((requeues + 1)) of $max_requeues)." >&2
    scontrol requeue "$job" || echo "Slurm refuses that. Submit the job again to go on." >&2
  fi
}

[[ -n $run && $run != -* ]] ||
  fail $BAD_INPUT "Give the run's folder first: sbatch cluster/slurm.sbatch RUN [ARGUMENTS OF LAUNCH...]"
[[ $max_requeues =~ ^[0-9]{1,9}$ ]] ||
  fail $BAD_INPUT "MAX_REQUEUES is '$max_requeues'. Give a whole number, such as 10."
[ -x cluster/ray-node ] ||
  fail $BAD_INPUT "$PWD is not the root of prt-ray's checkout. Submit the job from there."
for program in prt-ray ray python3; do
  command -v $program >/dev/null ||
    fail $ABORTED "$program is not on the job's PATH. Activate the environment before sbatch."
done

# The token lasts for this job, and srun hands it to the nodes in their environment.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token
unset RAY_ADDRESS
# A head that has opted out still posts one report, and without this file it probes cloud metadata.
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
[ -e ~/ray_bootstrap_config.yaml ] || echo '{}' >~/ray_bootstrap_config.yaml ||
  fail $ABORTED "The job cannot write to your home. Create ~/ray_bootstrap_config.yaml with {} in it."
# At scancel, each node would ask the dying head to drain it, and print a traceback.
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0
# Each worker has one core, whatever the site's modules have set.
export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONHASHSEED=0
# The driver holds a connection to each worker. cluster/ray-node raises the nodes' own limits.
ulimit -S -n 65536 2>/dev/null || ulimit -S -n hard

# Not under TMPDIR, which is often too long for the paths of Ray's sockets.
scratch=$(mktemp -d /tmp/ray-XXXXXX) || fail $ABORTED "Ray needs a folder in /tmp. Make room there."
trap end_cluster EXIT
# Each node ends its Ray when this pipe closes, which it does however this script ends.
lifeline=$scratch/lifeline
mkfifo "$lifeline" || fail $ABORTED "Ray needs a folder in /tmp. Make room there."
exec 9<>"$lifeline"

start_head
code=$STOPPED
if ! must_end; then
  start_other_nodes
  play "$@"
  code=$?
fi
# A head that dies before prt-ray has joined looks to it like a wrong address.
if [ $code = $BAD_INPUT ] && ! is_running "$head"; then code=$ABORTED; fi
end_cluster
if $is_late && [ $code -ge $STOPPED ]; then requeue; fi
exit $code
