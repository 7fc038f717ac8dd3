#!/usr/bin/env bash
# An agent and a server in two network namespaces, over mutual TLS. nftables silences the link, and
# the device's address changes, once during the outage and once while it is parked. Every report
# arrives, and the server can still call the device. Needs root.
set -euo pipefail

drive=$PWD/config/demo/drive.nmea
work=$(mktemp -d)
device=mcloc-device-$$
server=mcloc-server-$$
children=()

clean_up() {
    local code=$?
    [ "$code" -eq 0 ] || tail -n 30 "$work"/*.log
    for child in "${children[@]}"; do kill "$child" 2>/dev/null || true; done
    wait
    ip netns delete "$device" || true
    ip netns delete "$server" || true
    rm -rf "$work"
    exit "$code"
}
trap clean_up EXIT
cd "$work"

eventually() {
    for _ in $(seq 600); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.1
    done
    echo "waited in vain for: $*" >&2
    return 1
}
status() { "$LMC" status --config lmc.toml --json | jq -e "$1"; }
held() {
    python3 -c 'import sqlite3, sys; print(*sqlite3.connect("lms.db").execute(sys.argv[1]).fetchone())' "$1"
}
feed() { awk -v from="$1" -v to="$2" '/RMC/ && ++n > from && n <= to' "$drive" >&3; }
move_to() {
    ip -n "$device" -4 address flush dev wire
    ip -n "$device" address add "$1/24" dev wire
}
certify() {
    local name=$1
    shift
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2 -subj "/CN=$name" \
        -keyout "$name.key" -out "$name.pem" "$@" 2>>openssl.log
}

ip netns add "$device"
ip netns add "$server"
ip link add name wire netns "$device" type veth peer name wire netns "$server"
ip -n "$server" address add 192.0.2.1/24 dev wire
move_to 192.0.2.7
for host in "$device" "$server"; do
    ip -n "$host" link set lo up
    ip -n "$host" link set wire up
done

certify ca
signed=(-CA ca.pem -CAkey ca.key -addext "basicConstraints=CA:FALSE")
certify lms "${signed[@]}" -addext subjectAltName=IP:192.0.2.1
certify unit7 "${signed[@]}" -addext subjectAltName=IP:192.0.2.7,IP:192.0.2.8,IP:192.0.2.9
openssl rand -hex 16 >token
echo '{"triggeringCriteria": {"travelledDistance": {"travelledDistance": 20}}}' >reporting.json

cat >lms.toml <<'END'
listen = "192.0.2.1:8480"
reporting = "reporting.json"
fetch-history = true
tls = { cert-file = "lms.pem", key-file = "lms.key", client-ca-file = "ca.pem" }
client-tls = { cert-file = "lms.pem", key-file = "lms.key", ca-file = "ca.pem" }
user = [{ mc-service-ids = ["sip:unit7@mcptt.example.org"], token-file = "token" }]
END
cat >lmc.toml <<'END'
identity.mc-service-ids = ["sip:unit7@mcptt.example.org"]
gnss.source = "-"

[server]
api-root = "https://192.0.2.1:8480"
token-file = "token"
timeout = "2s"
retry-max = "1s"
tls = { cert-file = "unit7.pem", key-file = "unit7.key", ca-file = "ca.pem" }

[callback]
listen = "0.0.0.0:8481"
tls = { cert-file = "unit7.pem", key-file = "unit7.key", client-ca-file = "ca.pem" }
END

mkfifo receiver
exec 3<>receiver
ip netns exec "$server" "$LMS" serve --config lms.toml 2>lms.log &
children+=($!)
ip netns exec "$device" "$LMC" run --config lmc.toml <receiver 2>lmc.log &
children+=($!)
eventually status '.criteria != []'

echo "live"
feed 0 100
eventually status '.fixes == 100 and .delivered_live > 0 and .unacknowledged == 0'

echo "the link falls silent"
ip netns exec "$server" nft -f - <<'END'
table inet outage {
    chain in { type filter hook input priority 0; policy drop; }
}
END
feed 100 400
eventually status '.fixes == 400 and .stored > 0 and (.reason | contains("no answer in time"))'

echo "it returns, with another address; only a callback there can fetch the history"
move_to 192.0.2.8
ip netns exec "$server" nft delete table inet outage
eventually status '.link == "on-network" and .stored == 0 and .delivered_history > 0'

echo "parked, with no report due, the device gets a third address"
move_to 192.0.2.9
is_registered_at() { [ "$(held "SELECT count(*) FROM documents WHERE body LIKE '%https://$1:8481/%'")" = 1 ]; }
eventually is_registered_at 192.0.2.9
feed 400 500
eventually status '.fixes == 500 and .stored == 0 and .unacknowledged == 0'

reports=$(status .reports)
read -r arrived history < <(held "SELECT count(id), sum(is_history) FROM reports")
echo "$reports reports made, $arrived at the server, $history of them as history"
[ "$arrived" -eq "$reports" ]
