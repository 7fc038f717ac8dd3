#!/usr/bin/env bash
# The agent follows Debian's ModemManager, and reads NMEA from a mock of it, under the restrictions of
# the shipped unit. The real polkit reads the package's rule. Needs root.
set -euo pipefail

unshare --net python3 -B .ci/devices/modem_manager.py
