#!/usr/bin/env bash
# The replay's page in headless Chromium, at two widths: long logs, and map tiles from loopback.
# Screenshots go to target/replay-page.
set -euo pipefail
mkdir -p target/replay-page
python3 -B .ci/checks/replay_page.py target/replay-page
