#!/usr/bin/env bash
# The field trial: every fault alone, and then a few minutes of fixed seeds, with faults in pairs too. Beside those,
# programs with a planted bug must fail. Needs root.
set -euo pipefail

# One build has all the bugs, and $BUG turns one on. Under its own name, it does not take the place of a program.
copy=target/planted
rm -rf $copy
mkdir -p $copy
git ls-files -z | xargs -0 cp --parents -t $copy
for program in lmc lms; do cp src/bin/$program.rs $copy/src/bin/planted-$program.rs; done
declare -A flags
# A bug is named by the words that its judge must say.
plant() {
    local bug=$1 file=$copy/src/$2 sound=$3 broken=$4 source
    source=$(<"$file")
    [[ $source == *"$sound"* ]] || { echo "$file no longer has: $sound" >&2; exit 1; }
    printf '%s\n' "${source/"$sound"/"if std::env::var(\"BUG\") == Ok(\"$bug\".into()) { $broken } else { $sound }"}" >"$file"
    flags[$bug]=$trial
}
trial="--fault name-slow"
plant "opened 0 alarms" server/alarms.rs 'open.push((id, raised));' ''
plant "shows no emergency" server/devices/reported.rs 'self.in_emergency = says_emergency;' ''
plant "shows an emergency that is over" server/devices/reported.rs \
    'self.in_emergency = says_emergency;' 'self.in_emergency |= says_emergency;'
plant "shows an old position" server/devices/reported.rs \
    'self.current = Some(top.clone());' 'self.current.get_or_insert(top.clone());'
trial="--protocol traccar --fault link-silent"
plant "the promise is" protocol/traccar/alarm.rs '(!self.was_off).then(|| bare.clone())' None
plant "reports never arrived" protocol/traccar/adapter.rs 'unfiled.is_empty()' true
cargo build --quiet --locked --manifest-path $copy/Cargo.toml --target-dir target --bin planted-lmc --bin planted-lms

# The bounds leave no time for a disk that is still writing the builds out.
[ ! -w /dev/shm ] || export TMPDIR=/dev/shm
python3 -m testbed.field --fault each --jobs 18

failures=$(mktemp -d)
chmod 755 "$failures"
trap wait EXIT
for bug in "${!flags[@]}"; do
    # shellcheck disable=SC2086 # The flags are several words.
    BUG=$bug LMC=$PWD/target/debug/planted-lmc LMS=$PWD/target/debug/planted-lms TMPDIR=$failures \
        python3 -m testbed.field ${flags[$bug]} >"$WORK/$bug" &
done
python3 -m testbed.field --seeds 1-6 --duration 2m --jobs 6
python3 -m testbed.field --protocol sip --protocol traccar --seeds 1-4 --duration 90s --jobs 8
wait
for bug in "${!flags[@]}"; do
    grep "$bug" "$WORK/$bug" || { cat "$WORK/$bug"; echo "no judge said: $bug" >&2; exit 1; }
done
rm -rf "$failures"
