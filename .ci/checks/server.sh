#!/usr/bin/env bash
# Walks through every procedure with two servers and two agents, validates each message against the
# 3GPP OpenAPI, and checks that the conformance table names real tests.
set -euo pipefail

scripts/walkthrough.sh "$WORK"
python3 "$SHARED/tools/check-wire" "$WORK"/*.wire.jsonl

for schema in LMCRegistration LocationConfiguration MCUELocation LocationRequest ProblemDetails \
    ClientOriginatingLocationRequest LocationSubscriptionRequest LocationNotification; do
    grep -q "\"schema\":\"$schema\"" "$WORK/home.wire.jsonl" || { echo "no $schema was sent"; exit 1; }
done

if grep -lF -f <(cat "$WORK"/*.token) "$WORK"/*.log "$WORK"/*.wire.jsonl ||
    grep -lE '/[0-9a-f]{32}' "$WORK"/*.log "$WORK"/*.wire.jsonl; then
    echo "these hold a token, or the secret of a callback"
    exit 1
fi

grep -oE '\b[a-z0-9]+(_[a-z0-9]+){3,}\b' docs/development/conformance.md | sort -u | while read -r name; do
    grep -rqF "fn $name(" src tests || { echo "docs/development/conformance.md: no test is named $name"; exit 1; }
done
