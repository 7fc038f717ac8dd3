#!/usr/bin/env bash
# Both programs build for aarch64, and the demonstration runs under qemu-user. Without optimisation.
set -euo pipefail

# Unpacks Debian's compiler and its library for aarch64 into a folder. Installing them would put a
# second rustc on PATH, and would need a second architecture in dpkg.
unpack_debian_rustc() {
    local folder=$1 apt
    apt=(apt-get -qq -o APT::Architectures::=arm64 -o "Dir::State::Lists=$folder/lists"
        -o "Dir::Cache=$folder/cache" -o APT::Sandbox::User=root)
    rm -rf "$folder"
    mkdir -p "$folder"/{lists/partial,cache}
    "${apt[@]}" update
    (cd "$folder/cache" && "${apt[@]}" download rustc-web libstd-rust-web-dev libstd-rust-web-dev:arm64)
    for package in "$folder"/cache/*.deb; do dpkg-deb --extract "$package" "$folder"; done
    rm -r "$folder"/{lists,cache}
    printf '#!/bin/sh\nexec "%s/bin/rustc" --sysroot "%s" "$@"\n' "$folder/usr" "$folder/usr" >"$folder/rustc"
    chmod +x "$folder/rustc"
}

if [ ! -d "$(rustc --print target-libdir --target aarch64-unknown-linux-gnu)" ]; then
    # The compiler's shared libraries are the installed ones, so the versions must agree.
    export RUSTC
    RUSTC=$PWD/target/rustc-$(dpkg-query --show --showformat '${Version}' libstd-rust-web-dev)/rustc
    [ -x "$RUSTC" ] || unpack_debian_rustc "${RUSTC%/*}"
fi
scripts/build-aarch64.sh --debug
