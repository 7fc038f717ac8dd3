#!/usr/bin/env bash
# The field trial: every fault alone, and then a few minutes of fixed seeds, with faults in pairs too. Beside those,
# servers with a planted bug must fail. Needs root.
set -euo pipefail

# One build has all the bugs, and $BUG turns one on. Under its own name, it does not take the place of lms.
copy=target/planted
rm -rf $copy
mkdir -p $copy
git ls-files -z | xargs -0 cp --parents -t $copy
cp src/bin/lms.rs $copy/src/bin/planted-lms.rs
bugs=()
# A bug is named by the words that its judge must say.
plant() {
    local bug=$1 file=$copy/src/server/$2 sound=$3 broken=$4 source
    source=$(<"$file")
    [[ $source == *"$sound"* ]] || { echo "$file no longer has: $sound" >&2; exit 1; }
    printf '%s\n' "${source/"$sound"/"if std::env::var(\"BUG\") == Ok(\"$bug\".into()) { $broken } else { $sound }"}" >"$file"
    bugs+=("$bug")
}
plant "opened 0 alarms" alarms.rs 'open.push((id, raised));' ''
plant "shows no emergency" devices/reported.rs 'self.in_emergency = says_emergency;' ''
plant "shows an emergency that is over" devices/reported.rs \
    'self.in_emergency = says_emergency;' 'self.in_emergency |= says_emergency;'
plant "shows an old position" devices/reported.rs \
    'self.current = Some(top.clone());' 'self.current.get_or_insert(top.clone());'
cargo build --quiet --locked --manifest-path $copy/Cargo.toml --target-dir target --bin planted-lms

# The bounds leave no time for a disk that is still writing the builds out.
[ ! -w /dev/shm ] || export TMPDIR=/dev/shm
python3 -m testbed.field --fault each --jobs 18

failures=$(mktemp -d)
chmod 755 "$failures"
trap wait EXIT
for bug in "${bugs[@]}"; do
    BUG=$bug LMS=$PWD/target/debug/planted-lms TMPDIR=$failures python3 -m testbed.field --fault name-slow >"$WORK/$bug" &
done
python3 -m testbed.field --seeds 1-6 --duration 2m --jobs 6
python3 -m testbed.field --protocol traccar --seeds 1-6 --duration 90s --jobs 6
wait
for bug in "${bugs[@]}"; do
    grep "$bug" "$WORK/$bug" || { cat "$WORK/$bug"; echo "no judge said: $bug" >&2; exit 1; }
done
rm -rf "$failures"
