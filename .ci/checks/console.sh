#!/usr/bin/env bash
# Drives the console in headless Chromium, against a real server and agent. Screenshots go to
# target/console.
set -euo pipefail
mkdir -p target/console
python3 -B .ci/checks/console.py target/console
