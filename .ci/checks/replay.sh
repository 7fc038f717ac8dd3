#!/usr/bin/env bash
# The demonstration, and two real drives with a known and a silent outage: every fix is found,
# nothing is lost, two runs give the same bytes, and the wire fits the 3GPP OpenAPI.
# The example job passes on each real log that is long enough, and fails on each without history.
set -euo pipefail

"$LMC" demo --out "$WORK/demo"
scripts/synthetic_drive.py | cmp - config/demo/drive.nmea

replay_twice() {
    local drive=$1 fixes=$2 run
    for run in 1 2; do
        "$LMC" replay "$SHARED/nmea/journeys/$drive.nmea" --drop 5m..15m --blackhole 22m..28m \
            --out "$WORK/$drive-$run" --json >"$WORK/$drive-$run.json"
    done
    diff -r "$WORK/$drive-1" "$WORK/$drive-2"
    cmp "$WORK/$drive-1.json" "$WORK/$drive-2.json"
    echo "$drive: $(cat "$WORK/$drive-1.json")"
    jq -e ".fixes == $fixes and .lost == 0 and .live > 0 and .history > 0 and .live + .history == .reports" \
        "$WORK/$drive-1.json" >/dev/null
}
replay_twice drive-with-gaps 1654
replay_twice drive-past-midnight 4469

cp -r examples/ci "$WORK/forgetful"
sed -i 's/"historyReporting": true/"historyReporting": false/' "$WORK/forgetful/reporting.json"
job() { # FOLDER LOG [FLAG...]
    PATH=${LMC%/*}:$PATH "$1/check.sh" "$SHARED/nmea/journeys/$2.nmea" "$WORK/results" "${@:3}" >"$WORK/job.log" 2>&1
}
fails_with() { # WORDS FOLDER LOG [FLAG...]
    if job "${@:2}"; then echo "$2 passes on $3" && return 1; fi
    echo -n "$3: " && grep -m1 -o "$1.*" "$WORK/job.log"
}
judge() { # LOG [FLAG...]
    job examples/ci "$@" || { cat "$WORK/job.log" && return 1; }
    fails_with "expected missed-s = 0, found 4[2-4][0-9]\b" "$WORK/forgetful" "$@"
}
judge drive-past-midnight
judge drive-with-gaps
judge ship-week-rollover
judge bad-rmc-checksums --ignore-checksums
fails_with "link-up at 12:00 is past the end of the log" examples/ci android-gnsslogger
fails_with "link-down at 5:00 is past the end of the log" examples/ci rtcm-mixed

# Every trigger, item and request that the agent knows.
"$LMC" replay config/demo/drive.nmea --scenario tests/fixtures/everything.toml --out "$WORK/everything-1" --json
# The same behind NAT, where every request and configuration comes by poll.
cp -r tests/fixtures "$WORK"
printf '\n[link]\nnat = true\n' >>"$WORK/fixtures/everything.toml"
"$LMC" replay config/demo/drive.nmea --scenario "$WORK/fixtures/everything.toml" --out "$WORK/nat-1" --json
jq -es 'map(select(.schema == "LocationRequest") | .status) | unique == [200]' "$WORK/nat-1/wire.jsonl" >/dev/null

"$SHARED/tools/check-wire" "$WORK/demo/wire.jsonl" "$WORK"/*-1/wire.jsonl

# The page draws itself, with a browser that has nowhere to fetch from.
sandbox=()
[ "$(id -u)" -ne 0 ] || sandbox=(--no-sandbox)
chromium --headless "${sandbox[@]}" --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --host-resolver-rules='MAP * ~NOTFOUND' --user-data-dir="$WORK/browser" \
    --dump-dom "file://$WORK/demo/report.html" >"$WORK/page.html" 2>"$WORK/browser.log"
grep -E -o 'aria-label="Track: live [0-9]+, history [0-9]+, emergency [0-9]+"' "$WORK/page.html"
grep -E -o '>cancel</text>' "$WORK/page.html"
