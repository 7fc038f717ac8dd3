#!/usr/bin/env bash
# The console in headless Chromium with 1,000 devices: who is overdue, a restart, map tiles from
# loopback, and a phone's width. Screenshots go to target/console.
set -euo pipefail
mkdir -p target/console
python3 -B .ci/checks/console_fleet.py target/console
