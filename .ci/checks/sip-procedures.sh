#!/usr/bin/env bash
# The agent through Kamailio, on each transport and for each service: credentials, tokens, strangers,
# status and a fleet. Arguments name scenarios, such as "life udp mcptt". Needs root.
set -euo pipefail

python3 -B .ci/sip/procedures.py "$@"
