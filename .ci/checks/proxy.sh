#!/usr/bin/env bash
# A device from `lms init` reaches its server through a real proxy, tinyproxy, and in no other way.
set -euo pipefail

work=$(mktemp -d)
trap 'jobs -p | xargs -r kill; wait; rm -rf "$work"' EXIT

free_port() {
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

await() { # WHAT JQ-CONDITION
    for _ in $(seq 300); do
        "$LMC" status --config "$config" --json >"$work/status" 2>/dev/null &&
            jq -e "$2" "$work/status" >/dev/null && echo "$1" && return
        sleep 0.2
    done
    echo "never true: $1" >&2
    cat "$work/status" "$work"/*.log >&2
    exit 1
}

start_proxy() {
    tinyproxy -d -c "$work/tinyproxy.conf" >>"$work/proxy.log" 2>&1 &
    proxy=$!
}

start_agent() {
    "$LMC" run --log debug --config "$config" 2>>"$work/lmc.log" &
    agent=$!
}

port=$(free_port) proxy_port=$(free_port) password=open-sesame config=$work/site/device/lmc.toml
"$LMS" init "$work/site" --host 127.0.0.1 --port "$port" >/dev/null
sed -i -e "s|^source = .*|source = '$PWD/config/demo/drive.nmea'\nspeed = 10\nloop = true|" \
    -e "s|^token-file.*|&\nretry-max = '1s'\nproxy = 'http://127.0.0.1:$proxy_port'|" "$config"
printf '%s\n' "Listen 127.0.0.1" "Port $proxy_port" "ConnectPort $port" "BasicAuth unit7 $password" \
    "LogLevel Connect" "LogFile \"$work/tinyproxy.log\"" "Timeout 600" >"$work/tinyproxy.conf"
"$LMS" serve --config "$work/site/lms.toml" 2>"$work/lms.log" &
start_proxy

start_agent
await "without a password, the status names the key for one" '.reason // "" | test("proxy-credentials-file")'
kill "$agent"
wait "$agent"

echo "unit7:$password" >"$work/site/device/proxy.secret"
sed -i "s|^proxy = .*|&\nproxy-credentials-file = 'proxy.secret'|" "$config"
start_agent
await "live reports pass the tunnel" '.delivered_live >= 3'

kill -KILL "$proxy"
wait "$proxy" 2>/dev/null || true
await "without the proxy, reports are stored" '.stored >= 3 and (.reason // "" | test("through the proxy"))'
start_proxy
await "the agent returns with the proxy" '.link == "on-network"'
"$LMC" ask history sip:unit7@mcptt.example.org --api-root "https://127.0.0.1:$port" \
    --ca-file "$work/site/ca.pem" --token-file "$work/site/dispatch.token" >/dev/null
await "its history is handed over" '.stored == 0 and .delivered_history >= 3'

grep -q "CONNECT 127.0.0.1:$port" "$work/tinyproxy.log"
if grep -F -e "$password" -e "$(printf unit7:%s "$password" | base64)" "$work/lmc.log"; then
    echo "the proxy's password is in the agent's log" >&2
    exit 1
fi
