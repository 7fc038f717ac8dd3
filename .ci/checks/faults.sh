#!/usr/bin/env bash
# The agent's tests that need root, strace, libfaketime or minutes: kills, full and read-only disks,
# the Nth write failing, system calls and a clock in 1970. Arguments choose tests by name.
set -euo pipefail

# The tests' mounts end with this namespace. One test at a time, as some measure a delay.
unshare --mount cargo test --locked --test agent -- --ignored --test-threads 1 --nocapture "$@"
