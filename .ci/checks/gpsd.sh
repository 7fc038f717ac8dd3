#!/usr/bin/env bash
# The agent waits for a real gpsd, gets from it the fixes of the log that gpsfake plays, and finds
# it again after a restart.
set -euo pipefail

work=$(mktemp -d)
trap 'jobs -p | xargs -r kill; wait; rm -rf "$work"' EXIT

free_port() {
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

await() { # WHAT JQ-CONDITION
    for _ in $(seq 300); do
        "$LMC" status --config "$work/lmc.toml" --json >"$work/status" 2>/dev/null &&
            jq -e --slurpfile fixes "$work/fixes" "$2" "$work/status" >/dev/null &&
            echo "$1" && return
        sleep 0.2
    done
    echo "never true: $1" >&2
    cat "$work/status" "$work"/*.log >&2
    exit 1
}

gpsd_port=$(free_port)
cp -r config/. "$work"
sed -i "s|:8480|:$(free_port)|" "$work/lms.toml" "$work/lmc.toml"
sed -i "s|^source = .*|source = 'gpsd://127.0.0.1:$gpsd_port'\nnot-before = 1980-01-01|" "$work/lmc.toml"
"$LMS" serve --config "$work/lms.toml" 2>"$work/lms.log" &
"$LMC" run --config "$work/lmc.toml" 2>"$work/lmc.log" &

for journey in drive-past-midnight drive-with-gaps; do
    log=$SHARED/nmea/journeys/$journey.nmea
    "$LMC" fixes "$log" >"$work/fixes"
    await "the agent says that gpsd is away" '.problems | any(test("cannot open gpsd://"))'
    before=$(jq .gnss.fixes "$work/status")

    gpsfake --quiet --singleshot --cycle 0.005 --port "$gpsd_port" "$log" >"$work/gpsd.log" 2>&1 &
    await "the agent's fix through gpsd is one of $journey" "
        .fix as \$fix | .gnss.fixes > $before + 20 and (.problems | all(test(\"gpsd\") | not)) and
        (\$fixes | any(.time == \$fix.time and
            (.lat - \$fix.lat | fabs) < 1e-6 and (.lon - \$fix.lon | fabs) < 1e-6))"
    kill $!
    wait $! || true
done
