#!/usr/bin/env bash
# The agent works under the restrictions of the shipped unit, with each source and a modem. Needs root.
set -euo pipefail

unshare --net python3 -B .ci/devices/unit.py
