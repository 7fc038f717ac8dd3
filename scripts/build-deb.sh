#!/usr/bin/env bash
# Builds the Debian package and prints its path. Needs dpkg-dev and jq.
#
#     scripts/build-deb.sh                               # a release build for this machine
#     scripts/build-deb.sh "$(scripts/build-aarch64.sh)" # the lmc and lms in that folder
set -euo pipefail
binaries=${1:+$(realpath "$1")}
cd "$(dirname "$0")/.."
umask 022

metadata=$(cargo metadata --locked --format-version 1 --filter-platform host-tuple)
target=$(jq -r .target_directory <<<"$metadata")
version=$(jq -r '.packages[] | select(.name == "mcloc") | .version' <<<"$metadata")
maintainer="${DEBFULLNAME:-The mcloc authors} <${DEBEMAIL:-mcloc@example.org}>"
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
if [ -z "$binaries" ]; then
    cargo build --locked --release
    binaries=$target/release
fi

machine=$(LC_ALL=C readelf --file-header "$binaries/lmc" | sed -n 's/ *Machine: *//p')
case $machine in
*X86-64) architecture=amd64 triplet=x86_64-linux-gnu ;;
AArch64) architecture=arm64 triplet=aarch64-linux-gnu ;;
*) echo "$0: no package for $machine, only for x86-64 and aarch64" >&2 && exit 1 ;;
esac
emulator=()
[ "${triplet%%-*}" = "$(uname -m)" ] || emulator=("qemu-${triplet%%-*}" -L "/usr/$triplet" -E "LD_LIBRARY_PATH=/usr/$triplet/lib")

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
doc=$root/usr/share/doc/mcloc

# Each crate that is linked in, with its own licence files.
third_party_licenses() {
    cargo tree --locked --edges normal,no-proc-macro --prefix none --format '{p}' | cut -d' ' -f1,2 | sort -u |
        jq -Rr --slurpfile all <(echo "$metadata") '. as $crate | $all[0].packages[]
            | select(.source and "\(.name) v\(.version)" == $crate) | [$crate, .license, .manifest_path] | @tsv' |
        while IFS=$'\t' read -r crate license manifest; do
            printf '\n==== %s: %s\n\n' "$crate" "$license"
            find "${manifest%/*}" -maxdepth 1 -type f -iregex '.*/\(licen[cs]e\|copyright\|notice\)[^/]*' -print0 |
                sort -z | xargs -0r cat
        done
}

install -D -t "$root/usr/bin" --strip --strip-program="$triplet-strip" "$binaries/lmc" "$binaries/lms"
install -D -m 644 -t "$root/etc/mcloc" packaging/lmc.toml config/reporting.json
install -D -m 644 -t "$root/usr/lib/systemd/system" packaging/lmc.service
install -D -m 644 -t "$root/usr/share/polkit-1/rules.d" packaging/50-mcloc.rules
install -D -m 644 -t "$root/var/lib/polkit-1/localauthority/10-vendor.d" packaging/50-mcloc.pkla
install -D -m 644 -t "$doc" packaging/copyright
# Side by side as in the repository, so that the links between them hold.
cp -r --no-preserve=mode docs "$doc/manual"
install -D -m 644 -t "$doc/examples" examples/embed.rs examples/reporting.json
for example in button ci sip; do
    install -D -m 644 -t "$doc/examples/$example" "examples/$example"/*.*
done
install -m 644 -t "$doc/examples/sip" examples/sip/token
chmod +x "$doc"/examples/*/*.sh "$doc/examples/sip/participating_function.py"
"${emulator[@]}" "$binaries/lmc" manual "$root/usr/share"
third_party_licenses >"$doc/third-party-licenses"
printf 'mcloc (%s) unstable; urgency=medium\n\n  * Version %s.\n\n -- %s  %s\n' \
    "$version" "$version" "$maintainer" "$(date -uRd "@$SOURCE_DATE_EPOCH")" >"$doc/changelog"
gzip -9n "$root"/usr/share/man/man1/* "$doc/changelog" "$doc/third-party-licenses"

glibc=$(readelf --version-info "$root"/usr/bin/* | grep -oP 'GLIBC_\K[0-9.]+' | sort -V | tail -1)
control=$(<packaging/control)
control=${control/@VERSION@/$version}
control=${control/@ARCHITECTURE@/$architecture}
control=${control/@MAINTAINER@/"$maintainer"}
control=${control/@SIZE@/$(du -sk --apparent-size "$root" | cut -f1)}
install -D -t "$root/DEBIAN" packaging/{postinst,prerm,postrm}
echo "${control/@GLIBC@/$glibc}" >"$root/DEBIAN/control"
printf '/etc/mcloc/%s\n' lmc.toml reporting.json >"$root/DEBIAN/conffiles"
(cd "$root" && find usr var -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)

package=$target/debian/mcloc_${version}_$architecture.deb
mkdir -p "${package%/*}"
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
