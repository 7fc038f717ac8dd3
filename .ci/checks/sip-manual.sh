#!/usr/bin/env bash
# Runs the commands of docs/how-to/connect-sip.md as written, but for those that install. Needs root for a network
# namespace; the commands run as a user without it.
set -euo pipefail
root=$PWD
manual=$root/docs/how-to/connect-sip.md
# shellcheck source=.ci/nat.sh
source .ci/nat.sh

awk '/^```/ { is_code = /^```sh/; blocks += is_code; next } is_code && blocks > 1' "$manual" >commands
sed -i "s|/usr/share/doc/mcloc|$work/doc|" commands
mkdir -p home/bin doc/examples
cp "$LMC" home/bin/lmc
cp -r "$root/examples/sip" doc/examples
chmod -R a+rX doc
chown -R nobody home
chmod 755 "$work"
as_user=(setpriv --reuid=nobody --regid=nogroup --clear-groups env -i "HOME=$work/home" "PATH=$work/home/bin:/usr/bin:/bin")

# The page's one command that matches.
page() {
    [ "$(grep -c -- "$1" "$work/commands")" -eq 1 ] || { echo "the page has not one command like $1" >&2 && echo false && return; }
    grep -- "$1" "$work/commands" | tee -a "$work/done"
}
type_in() { on "$server" "${as_user[@]}" bash -c "$(page "$1")"; }
# in_terminal NAME PATTERN
declare -A terminals
in_terminal() {
    start "$server" "$work/$1.log" "${as_user[@]}" bash -c "exec $(page "$2")" >>"$work/$1.out"
    terminals[$1]=${children[-1]}
}
interrupt() {
    kill "${terminals[$1]}"
    wait "${terminals[$1]}"
}
arrives() { eventually grep "^report sip:ue7@ims.example.org .*$1" "$work/server.out"; }
forget_arrivals() { : >"$work/server.out"; }
says() { type_in "$1" | grep -E "$2"; }

cd home
type_in '^cp -r'
eval "$(page '^cd')"
type_in '^lmc demo' >/dev/null
type_in '^cp demo'

echo "reports arrive"
in_terminal proxy 'atexit=no$'
in_terminal server ' serve '
in_terminal device 'run --config lmc.toml'
arrives 'triggers=every-5s .*lat=47\.2.* lon=11\.'
says '^lmc status' '^authorised +yes'
type_in ' send '
arrives 'request=where-are-you'
type_in emergency-alert
arrives 'type=Emergency'
type_in emergency-end

echo "the network is lost"
interrupt proxy
eventually says '^lmc status' '^stored +[1-9]'
forget_arrivals
in_terminal proxy 'atexit=no$'
arrives 'lat='
says '^lmc export' '"lat":47\.2' >/dev/null

echo "a fleet"
type_in '^lmc fleet'
grep -q '^report sip:unit20@' "$work/server.out"

echo "TLS"
interrupt device
interrupt proxy
type_in make-certificates
in_terminal proxy WITH_TLS
eventually says --probe '^server +ok'
forget_arrivals
in_terminal device 'run --config lmc-tls.toml'
arrives 'triggers=every-5s'

if grep -vxFf "$work/done" "$work/commands"; then
    echo "those commands of the page were not run" >&2
    exit 1
fi
