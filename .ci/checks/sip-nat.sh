#!/usr/bin/env bash
# SIP devices behind real NAT stay in reach on each transport, when their address changes and when the
# NAT's does. Needs root.
set -euo pipefail
check=$PWD/.ci/sip/behind_nat.py
# shellcheck source=.ci/nat.sh
source .ci/nat.sh

on "$server" python3 -B "$check" "$device" "$router"
