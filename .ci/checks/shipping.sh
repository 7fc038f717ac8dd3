#!/usr/bin/env bash
# What a user installs works: the examples, cargo install from git and from the crate's archive,
# and the Debian package with its unit. Builds without optimisation, and reuses the dependencies.
set -euo pipefail

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

wanted=(dpkg-dev lintian systemd)
dpkg -s "${wanted[@]}" >/dev/null 2>&1 ||
    { apt-get update -q && DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "${wanted[@]}"; }

examples() {
    cargo run --locked --quiet --example embed

    cp -r examples/ci "$work/job"
    job() { PATH=${LMC%/*}:$PATH "$work/job/check.sh" config/demo/drive.nmea "$work/results" >/dev/null; }
    failures() { python3 -c 'import sys, xml.etree.ElementTree as x; print(len(x.parse(sys.stdin).findall(".//failure")))'; }
    job
    [ "$(failures <"$work/results/tunnel/junit.xml")" -eq 0 ]
    sed -i 's/"historyReporting": true/"historyReporting": false/' "$work/job/reporting.json"
    if job; then echo "the example job passes a configuration that stores nothing" && return 1; fi
    [ "$(failures <"$work/results/tunnel/junit.xml")" -eq 3 ]
}

install_and_run() {
    local name=$1
    cargo install --quiet --debug --locked --root "$work/$name" --target-dir target "${@:2}"
    rm -rf "$work/source"
    (cd "$work/$name" && bin/lms --version && bin/lmc demo | grep -E '^ +0  lost')
}

cargo_install() {
    # A repository of the tree as it is, with or without uncommitted changes.
    mkdir "$work/source"
    git ls-files -z | xargs -0 cp --parents -t "$work/source"
    git -C "$work/source" init --quiet
    git -C "$work/source" add --force .
    git -C "$work/source" -c user.name=ci -c user.email=ci@example.org commit --quiet --message tree
    install_and_run from-git --git "file://$work/source" mcloc

    cargo package --quiet --locked --allow-dirty --no-verify --target-dir "$work"
    mkdir "$work/source"
    tar -xf "$work"/package/mcloc-*.crate -C "$work/source" --strip-components 1
    install_and_run from-crate --path "$work/source"
}

debian() {
    local package root=$work/root
    package=$(CARGO_TARGET_DIR=$work DPKG_DEB_COMPRESSOR_LEVEL=0 scripts/build-deb.sh "${LMC%/*}")
    lintian --fail-on error,warning "$package"
    dpkg-deb --raw-extract "$package" "$root"
    ls "$root"/usr/share/man/man1/{lmc,lmc-run,lmc-fleet,lms,lms-serve}.1.gz >/dev/null
    cmp packaging/50-mcloc.rules "$root/usr/share/polkit-1/rules.d/50-mcloc.rules"
    bash -c "source $root/usr/share/bash-completion/completions/lmc && complete -p lmc"

    # The unit and the configuration, with their paths moved below the unpacked package.
    sed -E "/^ExecStart/s, /(etc)/, $root/\1/,; s,^ExecStart=,&$root," "$root/lib/systemd/system/lmc.service" >"$work/lmc.service"
    sed -i -E "s,\"/(var|run|dev)/,\"$root/\1/," "$root/etc/mcloc/lmc.toml"
    mkdir -p "$root/run/mcloc"
    echo sample >"$root/etc/mcloc/token"
    # It only warns of a key that it does not know.
    systemd-analyze verify --man=no "$work/lmc.service" 2>&1 | (! grep .)
    systemd-analyze security --offline=true --threshold=20 "$work/lmc.service" | tail -1
    python3 -B packaging/try_unit.py "$work/lmc.service" "$root/etc/mcloc/lmc.toml"
}

examples
debian
cargo_install
