#!/usr/bin/env bash
# Kamailio restarts, a connection is half open, the link falls silent, and history is kept or replayed.
# Arguments name scenarios, such as "restart tls". Needs root.
set -euo pipefail

python3 -B .ci/sip/outages.py "$@"
