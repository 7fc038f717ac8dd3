#!/usr/bin/env bash
# Builds lmc and lms for 64-bit ARM Linux, tries them under qemu-user, and prints their folder.
# With --debug they are not optimised. docs/development/building.md lists the packages that this needs.
set -euo pipefail
cd "$(dirname "$0")/.."
target=aarch64-unknown-linux-gnu

fail() { echo "$0: $*; see docs/development/building.md" >&2 && exit 1; }
case ${1:-} in
"") profile=release output=release ;;
--debug) profile=dev output=debug ;;
*) fail "the only option is --debug" ;;
esac
has_target() { [ -d "$("$1" --print target-libdir --target $target 2>/dev/null)" ]; }

for tool in aarch64-linux-gnu-gcc qemu-aarch64; do
    command -v $tool >/dev/null || fail "$tool is not installed"
done
# Debian's compiler serves where rustup cannot add the target. It is named by path, so PATH can stay as it is.
RUSTC=${RUSTC:-rustc}
has_target "$RUSTC" || RUSTC=/usr/bin/rustc
has_target "$RUSTC" || fail "no rustc has the standard library for $target"

export RUSTC CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
# Apart from the native build, which another compiler would make stale.
folder=$(realpath -m "${CARGO_TARGET_DIR:-target}/aarch64")
cargo build --locked --profile "$profile" --target $target --target-dir "$folder"
binaries=$folder/$target/$output

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# The loader must find its own C library, and not that of an arm64 package: the mix hangs at the first thread.
libraries=/usr/aarch64-linux-gnu
arm() { qemu-aarch64 -L $libraries -E LD_LIBRARY_PATH=$libraries/lib "$binaries/$1" "${@:2}" >&2; }
arm lms --version
arm lmc demo --out "$work"
# Emulated and not optimised, a fleet cannot keep to real time.
[ "$profile" = dev ] || arm lmc fleet --devices 3 --duration 15s --drop 3s..13s
echo "$binaries"
