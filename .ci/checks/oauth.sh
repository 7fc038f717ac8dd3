#!/usr/bin/env bash
# Both grants against Authlib. The mount that makes the configuration read-only ends with this namespace.
set -euo pipefail

unshare --mount python3 "$(dirname "$0")/oauth.py"
