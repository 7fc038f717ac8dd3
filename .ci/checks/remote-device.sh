#!/usr/bin/env bash
# Runs the commands of docs/how-to/connect-http.md, with the device behind NAT on a slow link. It hands over
# 10,000 stored reports newest first, is cancelled halfway, and takes a new configuration. Needs root.
set -euo pipefail
manual=$PWD/docs/how-to/connect-http.md
# shellcheck source=.ci/nat.sh
source .ci/nat.sh

# The page's first command that starts with these words, for this server's address.
page() {
    grep -m1 "^$1" "$manual" | sed 's/lms\.example\.org/192.0.2.1/' | grep . ||
        echo "echo 'the page has no command $1' >&2; false"
}

bash -c "$(page 'lms init')" >/dev/null
bash -c "$(page 'lms check')"
start "$server" lms.log bash -c "exec $(page 'lms serve')"
eventually grep 'listening on' lms.log
cp -rp site/device device
plug_in_receiver
bash -c "$(page 'lmc check')"
start_device bash -c "exec $(page 'lmc run')"
eval "$(page export)"
on "$server" bash -c "$(page 'lmc ask location')" >/dev/null

echo "10,000 reports are stored"
store 0 10000
on "$server" bash -c "$(page 'lmc ask status') --json" | jq -e '.stored >= 10000' >/dev/null

echo "they come newest first, until Ctrl-C halfway"
on "$device" tc qdisc add dev radio root tbf rate 96kbit burst 4kb latency 2s
start "$server" ask.log bash -c "exec $(page 'lmc ask history') --json >half.jsonl"
has_half() { [ "$(wc -l <half.jsonl)" -ge 5000 ]; }
eventually has_half
kill -INT "${children[-1]}"
if wait "${children[-1]}"; then exit 1; fi
grep -q 'confirms cancelling from: both' ask.log
newest_first half.jsonl 5000
eventually status '.transfer == null'

echo "it takes a new configuration"
bash -c "$(page "echo '{")"
on "$server" bash -c "$(page 'lmc ask configure')"
eventually status '.criteria == ["every-minute"]'
status '.transfer == null and .stored > 500 and .stored < 5500' >/dev/null
echo "$(wc -l <half.jsonl) reports were handed over, and $(status .stored) are still stored"

echo "the rest comes on request"
on "$device" tc qdisc delete dev radio root
on "$server" bash -c "$(page 'lmc ask history') --json" >all.jsonl
newest_first all.jsonl 10000
jq -es '[.[].lat | values] | unique | length == 10000' all.jsonl >/dev/null
eventually status '.stored == 0 and .discarded == 0'
