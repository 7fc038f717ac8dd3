#!/usr/bin/env bash
# GPX files give the points that GPSBabel finds in them, and no file makes the reader's memory grow.
set -euo pipefail
exec python3 "$(dirname "$0")/gpx.py"
