#!/usr/bin/env bash
# Debian's nginx in front of lms, with TLS and its default limits and timeouts. The device and the
# requester are both behind NAT. Every message is validated against the 3GPP OpenAPI. Needs root.
set -euo pipefail
# shellcheck source=.ci/nat.sh
source .ci/nat.sh
unit=sip:unit7@mcptt.example.org

lms init site --host 192.0.2.1 --port 443 >/dev/null
mv site/device device
sed -i -e '/^\[tls\]/,/^$/d' -e 's|^listen = .*|listen = "127.0.0.1:8480"|' site/lms.toml
echo '{"triggeringCriteria": {"travelledDistance": {"travelledDistance": 200}}}' >site/reporting.json
chmod go+x .
cat >nginx.conf <<'END'
daemon off;
pid nginx.pid;
events {}
http {
    log_format timed '$status $request_time $request';
    access_log access.log timed;
    client_body_temp_path bodies;
    proxy_temp_path answers;
    server {
        listen 443 ssl;
        ssl_certificate site/lms.pem;
        ssl_certificate_key site/lms.key;
        location / { proxy_pass http://127.0.0.1:8480; }
    }
}
END
export LMC_API_ROOT=https://192.0.2.1 LMC_CA_FILE=site/ca.pem LMC_TOKEN_FILE=site/dispatch.token
ask() { on "$device" lmc ask "$1" "$unit" "${@:2}"; }

plug_in_receiver
start "$server" lms.log lms serve --config site/lms.toml --wire wire.jsonl
start "$server" nginx.log nginx -p "$work/" -c nginx.conf -e stderr
is_listening() { [ "$(on "$server" ss -Hltn | wc -l)" -eq 2 ]; }
eventually is_listening
start_device lmc run --config device/lmc.toml

echo "status, history and a configuration"
store 0 1200
ask status --json | jq -e '.stored == 1200' >/dev/null
ask history --json >history.jsonl
newest_first history.jsonl 1200
eventually status '.stored == 0'
echo '{"triggeringCriteria": {"travelledDistance": {"triggerId": "far", "travelledDistance": 900}}}' >far.json
ask configure --reporting far.json >/dev/null
eventually status '.criteria == ["far"]'

echo "an idle poll ends before nginx gives up on it"
python3 "$SHARED/tools/check-wire" wire.jsonl
[ "$(jq -r 'select(.from == "lms") | .schema' wire.jsonl | sort -u | grep -cxE 'Location(Request|Notification|Configuration)')" -eq 3 ]
within 90 grep -E '^204 5[0-9]\.[0-9]+ GET /lms-reporting/v1/polls/' access.log
ask location --refresh --timeout 20s >/dev/null
status '.problems | all(contains("poll") | not)' >/dev/null
if grep -E '^(5..|413) ' access.log; then exit 1; fi
