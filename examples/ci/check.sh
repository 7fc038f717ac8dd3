#!/bin/sh
# A CI job: replays a drive under every scenario beside this file, and fails if an expectation does.
# Usage: check.sh LOG RESULTS [FLAG...]. The flags go to lmc replay, such as --ignore-checksums.
set -eu
log=$1 results=$2 status=0
shift 2

for scenario in "$(dirname "$0")"/*.toml; do
    out=$results/$(basename "$scenario" .toml)
    lmc replay "$log" --scenario "$scenario" --out "$out" --junit "$out/junit.xml" "$@" || status=1
done
exit $status
