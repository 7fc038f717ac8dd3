#!/usr/bin/env bash
# Walks through the location procedures of TS 23.280 clause 10.9 on loopback, with two MC systems:
# each has a server and an agent, and a dispatcher in the first one asks. It stops at the first step
# that goes wrong. Needs curl and jq.
#
#     scripts/walkthrough.sh [FOLDER]
#
# FOLDER, which must be new or empty, keeps the configurations, the logs and every message
# (home.wire.jsonl, abroad.wire.jsonl). $LMC and $LMS name the programs; without them they are built.
set -euo pipefail
repository=$(realpath "$(dirname "$0")/..")
if [ -z "${LMC:-}" ] || [ -z "${LMS:-}" ]; then
    cargo build --quiet --manifest-path "$repository/Cargo.toml"
    LMC=${CARGO_TARGET_DIR:-$repository/target}/debug/lmc LMS=${LMC%lmc}lms
fi
LMC=$(realpath "$LMC") LMS=$(realpath "$LMS")
folder=${1:-$(mktemp -d)}
mkdir -p "$folder" && cd "$folder"
[ -z "$(ls -A)" ] || { echo "$folder is not empty" >&2; exit 2; }
unset RUST_LOG
# shellcheck disable=SC2046 # a list of process ids
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

UNIT7=sip:unit7@mcptt.example.org
UNIT9=sip:unit9@mcptt.example.net
CREWS=sip:ambulances@mcptt.example.org
DISPATCH=sip:dispatch@mcptt.example.org

step() { printf '\n== %s\n' "$*"; }
fail() { echo "FAILED: $* (logs are in $PWD)" >&2; exit 1; }

# eventually COMMAND...: repeats it until it succeeds, for a minute at most.
eventually() {
    local deadline=$((SECONDS + 60))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "waited in vain for: $*"
        sleep 0.1
    done
}

# holds FILE FILTER: the JSON lines of FILE, as one array, satisfy the jq filter.
holds() { jq -es "$2" "$1" >/dev/null; }
expect() {
    holds "$2" "$3" || fail "$1"
    echo "ok: $1"
}

# refused STATUS ARGUMENTS...: `lmc ask` must fail with this HTTP status.
refused() {
    if "$LMC" ask "${@:2}" 2>refusal.txt; then fail "this was not refused: ${*:2}"; fi
    grep "the server answered $1" refusal.txt || fail "$(cat refusal.txt)"
}

api() {
    curl -sS --fail-with-body --noproxy '*' -X "$1" "$LMC_API_ROOT/lms-information/v1/$2" \
        -H "Authorization: Bearer $(cat dispatch.token)" -H 'Content-Type: application/json' "${@:3}"
}

status_is() { "$LMC" status --config "$1.toml" --json | jq -e "$2"; }
stored() { status_is "$1" .stored; }
event() { "$LMC" event --config "$1.toml" "${@:2}" >/dev/null; }

# serve NAME: starts a server, and sets $server to its process id and $url to its address.
serve() {
    : >"$1.log"
    "$LMS" serve --config "$1.toml" --wire "$1.wire.jsonl" 2>>"$1.log" &
    server=$!
    eventually grep 'listening on' "$1.log"
    url=$(sed -n 's/.*listening on //p' "$1.log")
}
stop() { kill "$1" && wait "$1"; }

# configure_system NAME URL DOMAIN UNIT PARTNER PARTNER-URL PARTNER-DOMAIN
configure_system() {
    cat >"$1.toml" <<END
listen = "${2#http://}"
domain = "$3"
store = "$1.db"
reporting = "reporting.json"

[[partner]]
domain = "$7"
api-root = "$6"
token-file = "$1.token"
accept-token-file = "$5.token"
may-locate = ["sip:$4@$3"]

[[user]]
mc-service-ids = ["sip:$4@$3"]
token-file = "$4.token"
groups = ["sip:ambulances@$3"]

[[user]]
mc-service-ids = ["sip:dispatch@$3"]
token-file = "$([ "$1" = home ] && echo dispatch || echo other).token"
may-locate = ["*"]
END
    cat >"$4.toml" <<END
identity = { mc-service-ids = ["sip:$4@$3"], ue-label = "Ambulance ${4#unit}" }
gnss = { source = "$repository/config/demo/drive.nmea", speed = 10, loop = true }
server = { api-root = "$2", token-file = "$4.token", retry-max = "500ms" }
store.path = "$4.db"
history.max-page-reports = 3
control.socket = "$4.sock"
END
}

# outage UNIT COUNT: cuts a unit's link until it has stored this many reports.
outage() {
    event "$1" link-down
    eventually status_is "$1" ".stored >= $2"
    event "$1" link-up
    eventually status_is "$1" '.link == "on-network"'
}

# start_slow_history UNIT ID: asks for a page a second, and sets $asking and $request.
start_slow_history() {
    local before
    before=$(stored "$1")
    "$LMC" ask history "$2" --min-interval 1 --json >slow.jsonl 2>slow.txt &
    asking=$!
    eventually status_is "$1" ".stored < $before"
    eventually test -s slow.jsonl
    request=requests/$(sed -n 's/.*asks for history (\(.*\))/\1/p' home.log | tail -1)
}

ONCE_AND_NEWEST_FIRST='(map(.id) | unique | length) == length and map(.time) == (map(.time) | sort | reverse)'

step "Two systems start; each agent registers and fetches its configuration (10.9.2.1)"
for name in home abroad unit7 unit9 dispatch other; do
    head -c 24 /dev/urandom | base64 >"$name.token"
done
echo '{"triggeringCriteria": {"periodicReport": {"triggerId": "on-net", "periodicReport": 5}}}' >reporting.json
# Each server must know the other's port, so both are first started just to get one.
for name in home abroad; do printf 'listen = "127.0.0.1:0"\nstore = "%s.db"\n' $name >$name.toml; done
serve home && home=$server home_url=$url
serve abroad && abroad=$server abroad_url=$url
configure_system home "$home_url" mcptt.example.org unit7 abroad "$abroad_url" mcptt.example.net
configure_system abroad "$abroad_url" mcptt.example.net unit9 home "$home_url" mcptt.example.org
stop "$home" && serve home && home=$server
stop "$abroad" && serve abroad && abroad=$server
export LMC_API_ROOT=$home_url LMC_TOKEN_FILE=dispatch.token
for unit in unit7 unit9; do "$LMC" run --config $unit.toml 2>$unit.log & done
for system in home abroad; do eventually grep '"triggerId":\["on-net"\]' $system.wire.jsonl; done
echo "ok: both report"

step "A subscriber is told of each triggered report (10.9.3.1, 10.9.2.2, 10.9.2.7)"
"$LMC" ask watch $UNIT7 $UNIT9 --json >watch.jsonl &
eventually holds watch.jsonl 'map(.user) | unique | length == 2'
stop $!
expect "reports of both systems, with time, position, speed, bearing, altitude and accuracy" watch.jsonl \
    'all(.time and .lat and .lon and .speed_mps and .bearing_deg and .alt_hae_m and .accuracy_m)'

step "Location requests: stored, on demand, by functional alias and by group (10.9.2.3)"
"$LMC" ask location $UNIT7
"$LMC" ask location $UNIT7 --refresh --json >answer.jsonl
expect "a refresh comes from the device" answer.jsonl 'map(.triggers) == [["on-demand"]]'
expect "its report names who asked" home.wire.jsonl \
    "any(.schema == \"MCUELocation\" and .body.ext.requestingMcServiceId == \"$DISPATCH\")"
event unit7 alias-on alias=sip:leader@mcptt.example.org
eventually "$LMC" ask location --alias sip:leader@mcptt.example.org
"$LMC" ask location --alias sip:leader@mcptt.example.org --refresh --json >answer.jsonl
"$LMC" ask location --group $CREWS --json >>answer.jsonl
expect "the alias and the group both lead to it" answer.jsonl "map(.user) == [\"$UNIT7\", \"$UNIT7\"]"
refused 403 location $UNIT7 --token-file unit7.token
refused 401 location $UNIT7 --token-file unit9.token

step "The dispatcher gives the group criteria for off network (10.9.2.1)"
api POST configrequest -o /dev/null -d '{"configScope": "UPDATE", "ext": {"mcServiceGroupId": "'$CREWS'",
    "offNetworkTriggeringCriteria": {"periodicReport": {"triggerId": "off-net", "periodicReport": 1}}}}'
# Calls to a device take turns, so this answer comes after it has the configuration.
"$LMC" ask location $UNIT7 --refresh >/dev/null
expect "pushed to the device" home.wire.jsonl 'any(.from == "lms" and .body.configScope == "FULL")'

step "The link drops, with an emergency meanwhile; then the history status (10.9.3.9.1)"
event unit7 link-down
event unit7 emergency-alert
event unit7 emergency-end
outage unit7 90
"$LMC" ask status $UNIT7
"$LMC" ask status $UNIT7 --json >status.jsonl
expect "it stored by the off-network criteria" status.jsonl '.[0] | .stored >= 85 and any(.triggers[]; . == "off-net")'

step "History by trigger, number and time (10.9.2.13, 10.9.2.14, 10.9.3.9.2)"
"$LMC" ask history $UNIT7 --trigger off-net --newest 4
"$LMC" ask history $UNIT7 --trigger emergency-alert --json >answer.jsonl
expect "the emergency" answer.jsonl 'map(.emergency) == [true]'
oldest=$(jq -r .start status.jsonl)
"$LMC" ask history $UNIT7 --start "$oldest" --end "$oldest" --json >answer.jsonl
expect "both times are included" answer.jsonl "length > 0 and all(.time == \"$oldest\")"

step "Cancelling from the device, and from both (10.9.2.15, 10.9.2.16, 10.9.3.9.4)"
start_slow_history unit7 $UNIT7
api DELETE "$request?from=lmc" >answer.jsonl
expect "confirmed from the device" answer.jsonl '.[0].ext.cancelled == "lmc"'
if wait $asking; then fail "a cancelled answer passed for complete"; fi
expect "the server still sent what it held" slow.jsonl "any(.emergency) and $ONCE_AND_NEWEST_FIRST"
start_slow_history unit7 $UNIT7
kill -INT $asking
wait $asking || true
grep 'cancelling from: both' slow.txt || fail "$(cat slow.txt)"
expect "the device confirmed both" home.wire.jsonl 'map(select(.body.ext.historyCancelled.remaining > 0)) | length == 2'

step "Cancelling from the server lets the device go on (10.9.3.9.4.3)"
start_slow_history unit7 $UNIT7
api DELETE "$request?from=lms" >answer.jsonl
expect "confirmed from the server" answer.jsonl '.[0].ext.cancelled == "lms"'
eventually status_is unit7 ".stored < $(stored unit7)"
kill -INT $asking
wait $asking || true

step "Two requests stay open across a link drop and a restart of the server (10.9.3.9.2.2)"
event unit7 link-down
asked=$(grep -c 'asks for history' home.log)
"$LMC" ask history $UNIT7 --json >first.jsonl &
first=$!
"$LMC" ask history $UNIT7 --criteria '{"periodicReport": {}}' --json >second.jsonl &
second=$!
both_are_open() { (($(grep -c 'asks for history' home.log) == asked + 2)); }
eventually both_are_open
stop "$home" && serve home && home=$server
event unit7 link-up
{ wait $first && wait $second; } || fail "a request did not end well"
for answer in first second; do
    expect "the $answer got each report once, newest first" $answer.jsonl \
        "$ONCE_AND_NEWEST_FIRST and (map(select(.triggers == [\"off-net\"])) | length) >= 85"
done

step "Across systems: location, status, history and cancel (10.9.3.10.2)"
"$LMC" ask location $UNIT9 --refresh
expect "the partner's device learnt who asked" abroad.wire.jsonl \
    "any(.schema == \"LocationRequest\" and .body.requestingMcServiceId == \"$DISPATCH\")"
outage unit9 18
"$LMC" ask status $UNIT9
start_slow_history unit9 $UNIT9
kill -INT $asking
wait $asking || true
grep 'cancelling from: both' slow.txt || fail "$(cat slow.txt)"
"$LMC" ask history $UNIT9 --json >answer.jsonl
expect "all of its history" answer.jsonl "length >= 18 and $ONCE_AND_NEWEST_FIRST"
eventually status_is unit9 '.stored == 0'
refused 403 location sip:dispatch@mcptt.example.net
stop "$abroad"
refused 502 location $UNIT9

step "Automatic upload on return (10.9.2.1)"
api POST configrequest -o /dev/null \
    -d '{"configScope": "UPDATE", "ext": {"mcServiceId": "'$UNIT7'", "historyUpload": "AUTOMATIC"}}'
outage unit7 10
eventually status_is unit7 '.stored == 0'
echo "ok: the device emptied its store unasked"

step "All went well. The messages are in $PWD"
