#!/usr/bin/env bash
# What a user installs works: the examples, cargo install from git and from the crate's archive,
# and the Debian package with its unit. Builds without optimisation, and reuses the dependencies.
set -euo pipefail

examples() {
    cargo run --locked --quiet --example embed

    cp -r examples/ci "$WORK/job"
    job() { PATH=${LMC%/*}:$PATH "$WORK/job/check.sh" config/demo/drive.nmea "$WORK/results" >/dev/null; }
    failures() { python3 -c 'import sys, xml.etree.ElementTree as x; print(len(x.parse(sys.stdin).findall(".//failure")))'; }
    job
    [ "$(failures <"$WORK/results/tunnel/junit.xml")" -eq 0 ]
    sed -i 's/"historyReporting": true/"historyReporting": false/' "$WORK/job/reporting.json"
    if job; then echo "the example job passes a configuration that stores nothing" && return 1; fi
    [ "$(failures <"$WORK/results/tunnel/junit.xml")" -eq 3 ]
}

install_and_run() {
    local name=$1
    cargo install --quiet --debug --locked --root "$WORK/$name" --target-dir target "${@:2}"
    rm -rf "$WORK/source"
    (cd "$WORK/$name" && bin/lms --version && bin/lmc demo | grep -E '^ +0  lost')
}

cargo_install() {
    # A repository of the tree as it is, with or without uncommitted changes.
    mkdir "$WORK/source"
    git ls-files -z | xargs -0 cp --parents -t "$WORK/source"
    git -C "$WORK/source" init --quiet
    git -C "$WORK/source" add --force .
    git -C "$WORK/source" -c user.name=ci -c user.email=ci@example.org commit --quiet --message tree
    install_and_run from-git --git "file://$WORK/source" mcloc

    cargo package --quiet --locked --allow-dirty --no-verify --target-dir "$WORK"
    mkdir "$WORK/source"
    tar -xf "$WORK"/package/mcloc-*.crate -C "$WORK/source" --strip-components 1
    install_and_run from-crate --path "$WORK/source"
}

debian() {
    local package root=$WORK/root
    package=$(CARGO_TARGET_DIR=$WORK DPKG_DEB_COMPRESSOR_LEVEL=0 scripts/build-deb.sh "${LMC%/*}")
    lintian --fail-on error,warning "$package"
    dpkg-deb --raw-extract "$package" "$root"
    ls "$root"/usr/share/man/man1/{lmc,lmc-run,lmc-fleet,lms,lms-serve}.1.gz >/dev/null
    cmp packaging/50-mcloc.rules "$root/usr/share/polkit-1/rules.d/50-mcloc.rules"
    cmp packaging/50-mcloc.pkla "$root/var/lib/polkit-1/localauthority/10-vendor.d/50-mcloc.pkla"
    # Debian Policy 10.1: /lib, /bin and /sbin are links into /usr, and no package may have files in them.
    [ "$(cd "$root" && echo *)" = "DEBIAN etc usr var" ]
    bash -c "source $root/usr/share/bash-completion/completions/lmc && complete -p lmc"

    # The unit and the configuration, with their paths moved below the unpacked package.
    sed -E "/^ExecStart/s, /(etc)/, $root/\1/,; s,^ExecStart=,&$root," "$root/usr/lib/systemd/system/lmc.service" >"$WORK/lmc.service"
    sed -i -E "s,\"/(var|run|dev)/,\"$root/\1/," "$root/etc/mcloc/lmc.toml"
    mkdir -p "$root/run/mcloc"
    echo sample >"$root/etc/mcloc/token"
    # It only warns of a key that it does not know.
    systemd-analyze verify --man=no "$WORK/lmc.service" 2>&1 | (! grep .)
    systemd-analyze security --offline=true --threshold=20 "$WORK/lmc.service" | tail -1
    python3 -m testbed.try_unit "$WORK/lmc.service" "$root/etc/mcloc/lmc.toml"
}

examples
debian
cargo_install
