#!/usr/bin/env bash
# A device behind real NAT stays in its server's reach when its own address changes, when the NAT's
# does, and when the NAT forgets its poll in silence. Needs root.
set -euo pipefail
# shellcheck source=.ci/nat.sh
source .ci/nat.sh
unit=sip:unit7@mcptt.example.org

lms init site --host 192.0.2.1 >/dev/null
mv site/device device
# With no timer, a parked device makes no call but its poll.
echo '{"triggeringCriteria": {"travelledDistance": {"travelledDistance": 200}}}' >site/reporting.json
sed -i 's|^\[server\]$|&\ntimeout = "3s"\nretry-max = "1s"|' device/lmc.toml
export LMC_API_ROOT=https://127.0.0.1:8480 LMC_CA_FILE=site/ca.pem LMC_TOKEN_FILE=site/dispatch.token
# Well within the 55 s after which a poll is replaced anyway.
locate() { on "$server" lmc ask location "$unit" --refresh --timeout "${1:-25s}" >/dev/null; }

plug_in_receiver
start "$server" lms.log lms serve --config site/lms.toml
start_device lmc run --config device/lmc.toml
grep -q 'registered from 192.0.2.2' lms.log
drive 0 1
eventually status '.fixes == 1'
locate

echo "parked, the device gets another address"
move "$device" radio 10.0.0.8
locate

echo "the NAT gets another address, which a report finds out"
move "$router" outside 192.0.2.3
drive 1 20
eventually status '.fixes == 20 and .unacknowledged == 0 and .link == "on-network"'
on "$server" lmc ask history "$unit" --json --timeout 25s >history.jsonl
newest_first history.jsonl 20
eventually status '.stored == 0'

echo "the NAT forgets an idle poll, and a request is lost with it"
kill "${children[-1]}"
wait "${children[-1]}"
on "$router" conntrack -F 2>/dev/null
on "$router" sh -c 'echo 4 >/proc/sys/net/netfilter/nf_conntrack_tcp_timeout_established'
start_device lmc run --config device/lmc.toml
has_no_mapping() { [ -z "$(on "$router" conntrack -L --proto tcp --state ESTABLISHED)" ]; }
eventually has_no_mapping
on "$router" nft reset counter ip carrier unmapped >/dev/null
locate 90s
on "$router" nft -j list counter ip carrier unmapped | jq -e '.nftables[1].counter.packets > 0' >/dev/null
[ "$(grep -c 'location requested' lmc.log)" -eq 1 ]
grep -q 'a poll was dropped on the way' lmc.log
if grep 'off network' lmc.log; then exit 1; fi
