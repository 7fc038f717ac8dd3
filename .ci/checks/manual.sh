#!/usr/bin/env bash
# Runs the commands of the README, and of the how-to pages for CI and the fleet, as written and in order.
# The how-to pages get an empty folder and the package's files. Needs root, for a network namespace in
# which the pages' fixed port is free.
set -euo pipefail
root=$PWD

package=$(CARGO_TARGET_DIR=$WORK DPKG_DEB_COMPRESSOR_LEVEL=0 scripts/build-deb.sh "${LMC%/*}")
dpkg-deb --extract "$package" "$WORK/root"

# follow NAME PAGE: runs the page's blocks of shell in the folder NAME, and stops at a command that fails.
follow() {
    mkdir -p "$WORK/$1"
    cat >"$WORK/$1.sh" <<'END'
ip link set lo up
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT
# The programs are built already. .ci/run has run the tests, and shipping.sh tries the installation.
cargo() {
    case $* in
    'run -- '*) lmc "${@:3}" ;;
    test | 'install --locked --path .') ;;
    *) return 1 ;;
    esac
}
END
    awk '/^```/ { is_code = /^```sh/; next } is_code' "$root/$2" |
        sed "s|/usr/share/doc/|$WORK/root&|" >>"$WORK/$1.sh"
    (cd "$WORK/$1" && PATH=$WORK/root/usr/bin:$PATH unshare --net bash -e "../$1.sh") >"$WORK/$1.out" 2>&1 ||
        { cat "$WORK/$1.out" && echo "a command of $2 failed" && return 1; }
}
printed() { grep -E -- "$2" "$WORK/$1.out" || { cat "$WORK/$1.out" && echo "$1 did not print: $2" && return 1; }; }

follow fleet docs/how-to/fleet.md &
fleet=$!
trap wait EXIT

mkdir "$WORK/readme"
git ls-files -z | xargs -0 cp --parents -t "$WORK/readme"
follow readme README.md
ls "$WORK"/readme/{replay,outage}/report.html >/dev/null
printed readme '^link +off network'
printed readme '^stored +[1-9]'
printed readme ' 47\.2.*unit7@.*every-10s'

follow ci docs/how-to/ci.md
printed ci '^failed with 1$'
printed ci "^$(grep '^lmc: expected' docs/how-to/ci.md)\$"

wait "$fleet"
[ "$(printed fleet '^ *0 +lost' | wc -l)" -eq 2 ]
