#!/usr/bin/env bash
# The field trial: every fault alone, and then a few minutes of fixed seeds, with faults in pairs too. Needs root.
set -euo pipefail

# The bounds leave no time for a disk that is still writing the builds out.
[ ! -w /dev/shm ] || export TMPDIR=/dev/shm
python3 -m testbed.field --fault each --jobs 18
python3 -m testbed.field --seeds 1-6 --duration 2m --jobs 6
python3 -m testbed.field --protocol traccar --seeds 1-6 --duration 90s --jobs 6
