#!/usr/bin/env bash
# Runs the seeded simulation on COUNT seeds from FIRST (default 0), split over JOBS processes.
#
#   scripts/simulate.sh COUNT [FIRST]
#
# Each seed is run over TS 24.283, over SIP and to Traccar. ONLY=http, ONLY=sip or ONLY=traccar picks one.
set -euo pipefail
cd "$(dirname "$0")/.."

count=${1:?usage: scripts/simulate.sh COUNT [FIRST]}
first=${2:-0}
jobs=${JOBS:-$(nproc)}
# The simulated stores are real files, and need no disk.
[ ! -w /dev/shm ] || export TMPDIR=/dev/shm
# Each seed takes and frees the same memory, which need not go back to the kernel in between.
export MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=30000000

tests=$(cargo test --profile quick --lib --no-run --message-format json-render-diagnostics |
    sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
pids=()
for ((job = 0; job < jobs; job++)); do
    from=$((first + count * job / jobs)) to=$((first + count * (job + 1) / jobs))
    ((from < to)) || continue
    MCLOC_SEEDS=$from..$to "$tests" "sim::chaos::${ONLY:-}" --quiet --test-threads 1 --nocapture &
    pids+=($!)
done
status=0
for pid in "${pids[@]}"; do
    wait "$pid" || status=1
done
exit $status
