# shellcheck shell=bash
# For the checks that put a device behind NAT. Sourcing it makes three network namespaces, and enters
# an empty folder. Needs root.
#
#   device 10.0.0.7 ── 10.0.0.1 router 192.0.2.2 (masquerade) ── 192.0.2.1 server
#
# Like a carrier's, the router drops in silence whatever belongs to no mapping.

work=$(mktemp -d)
device=mcloc-device-$$
router=mcloc-router-$$
server=mcloc-server-$$
children=()

clean_up() {
    local code=$?
    [ "$code" -eq 0 ] || tail -n 30 "$work"/*.log >&2
    for child in "${children[@]}"; do kill "$child" 2>/dev/null || true; done
    wait
    for host in "$device" "$router" "$server"; do ip netns delete "$host" || true; done
    rm -rf "$work"
    exit "$code"
}
trap clean_up EXIT
cd "$work" || exit
PATH=$(dirname "$LMC"):$(dirname "$LMS"):$PATH

on() { ip netns exec "$@"; }
# start HOST LOG COMMAND...: in the background, until the check ends.
start() {
    ip netns exec "$1" "${@:3}" 2>"$2" &
    children+=($!)
}
# within SECONDS COMMAND...
within() {
    local end=$((SECONDS + $1))
    until "${@:2}" >/dev/null 2>&1; do
        [ "$SECONDS" -lt "$end" ] || { echo "waited in vain for: ${*:2}" >&2; return 1; }
        sleep 0.1
    done
}
eventually() { within 60 "$@"; }
status() { lmc status --config device/lmc.toml --json | jq -e "$1"; }

# Makes the device's receiver a pipe, which `drive` writes to.
plug_in_receiver() {
    mkfifo receiver
    exec 3<>receiver
    sed -i 's|^source = .*|source = "-"|' device/lmc.toml
}
# start_device COMMAND...
start_device() {
    ip netns exec "$device" "$@" <receiver 2>lmc.log &
    children+=($!)
    eventually status '.link == "on-network" and .criteria != []'
}
# drive FROM TO: those fixes of a synthetic drive, 20 s and 250 m apart, so that each is a report.
drive() {
    python3 - "$1" "$2" >&3 <<'END'
import datetime, functools, operator, sys
for n in range(int(sys.argv[1]), int(sys.argv[2])):
    time = datetime.datetime(2026, 3, 1) + datetime.timedelta(seconds=20 * n)
    degrees, minutes = divmod(n * 250 / 1852, 60)
    for body in (
        f"GPGGA,{time:%H%M%S},{30 + degrees:02.0f}{minutes:07.4f},N,01100.0000,E,1,09,0.9,500.0,M,47.0,M,,",
        f"GPRMC,{time:%H%M%S},A,{30 + degrees:02.0f}{minutes:07.4f},N,01100.0000,E,24.3,0.0,{time:%d%m%y},,,A",
    ):
        print(f"${body}*{functools.reduce(operator.xor, body.encode()):02X}")
END
}
# store FROM TO: the same with no network, which then returns.
store() {
    lmc event --config device/lmc.toml link-down
    drive "$1" "$2"
    within 120 status ".fixes == $2 and .stored >= $(($2 - $1))"
    lmc event --config device/lmc.toml link-up
    eventually status '.link == "on-network"'
}
# newest_first FILE LEAST: checks the JSON lines of a history.
newest_first() {
    jq -es --argjson least "$2" 'length >= $least and (map(.time) | . == (sort | reverse))' "$1" >/dev/null
}
# move HOST LINK ADDRESS
move() {
    ip -n "$1" -4 address flush dev "$2"
    ip -n "$1" address add "$3/24" dev "$2"
    [ "$1" != "$device" ] || ip -n "$device" route replace default via 10.0.0.1
}

for host in "$device" "$router" "$server"; do
    ip netns add "$host"
    ip -n "$host" link set lo up
done
ip link add name radio netns "$device" type veth peer name inside netns "$router"
ip link add name wire netns "$server" type veth peer name outside netns "$router"
ip -n "$device" link set radio up
ip -n "$router" link set inside up
ip -n "$router" link set outside up
ip -n "$server" link set wire up
move "$router" inside 10.0.0.1
move "$router" outside 192.0.2.2
move "$server" wire 192.0.2.1
move "$device" radio 10.0.0.7
on "$router" nft -f - <<'END'
table ip carrier {
    counter unmapped {}
    chain source { type nat hook postrouting priority srcnat; oifname "outside" masquerade; }
    chain through { type filter hook forward priority 0; ct state invalid drop; }
    chain in { type filter hook input priority 0; policy drop; iifname "outside" ip length > 150 counter name unmapped; }
}
END
on "$router" sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward; echo 0 >/proc/sys/net/netfilter/nf_conntrack_tcp_loose'
