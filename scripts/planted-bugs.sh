#!/usr/bin/env bash
# Plants one bug at a time in a copy of the source, and shows that the simulation's checker for it fails.
set -euo pipefail
cd "$(dirname "$0")/.."

export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
copy=$CARGO_TARGET_DIR/planted
rm -rf "$copy"
mkdir -p "$copy"
git ls-files -z | xargs -0 cp --parents -t "$copy"

plant() {
    local checker=$1 what=$2 file=$3 sound=$4 broken=$5 source output
    source=$(<"$file")
    [[ $source == *"$sound"* ]] || { echo "$file no longer has: $sound" >&2; exit 1; }
    printf '%s\n' "${source/"$sound"/"$broken"}" >"$copy/$file"
    # The simulation ends when it next prints, after its reader has seen enough.
    output=$(cd "$copy" && cargo test --quiet --lib "$simulation" -- --nocapture 2>&1 | sed -E "/^seed [0-9]+: $checker:/q") || true
    cp "$file" "$copy/$file"
    printf '%s\n    ' "$what"
    grep -m1 -E "^seed [0-9]+: $checker:" <<<"$output" || { tail -30 <<<"$output"; echo "$checker missed it" >&2; exit 1; }
}

simulation=sim::chaos::http
plant accounted "A live report that fails is forgotten" src/agent/spool/mod.rs \
    'Place::Memory => return,' 'Place::Memory => drop(self.unsaved.remove(&id.counter)),'
plant truthful "The store rounds positions" src/agent/store/row.rs \
    '(degrees * 1e7).round() as i64' '(degrees * 1e6).round() as i64 * 10'
plant newest-first "Streams are merged the wrong way round" src/agent/store/select.rs \
    'if is_newest_first { key }' 'if !is_newest_first { key }'
plant filter "endTime is ignored" src/agent/store/select.rs \
    'self.filter.end.unwrap_or(Timestamp::MAX)' 'Timestamp::MAX'
plant cancel "A cancel is confirmed, and not carried out" src/agent/history/mod.rs \
    'self.transfer.take_if(is_meant)' 'self.transfer.take_if(|it| is_meant(it) && request_id.is_some())'
plant live-first "Live reports wait for a transfer" src/agent/delivery/schedule.rs \
    '0 if self.link.is_on() =>' '0 if self.link.is_on() && !self.history.is_running() =>'
plant drains "A transfer ends after its first page" src/agent/history/transfer.rs \
    'let is_last = reports.len() <= size;' 'let is_last = true;'
plant alert "Each retry of an alert starts 2 s late" src/agent/delivery/alerts/alert.rs \
    'due_at.max(self.not_before)' '(due_at + Duration::from_secs(2) * u32::from(!is_new)).max(self.not_before)'
plant alert "An alert that is lost is not hedged" src/agent/delivery/tries.rs \
    'self.hedges_until = now + HEDGING;' ''
plant current-last "No location follows a late alert" src/agent/delivery/last_position.rs \
    'if is_late || (' 'if false && is_late || ('
plant live-fresh "Live reports queue for 30 s" src/agent/delivery/live.rs \
    'const MAX_WAIT: Duration = Duration::from_secs(2);' 'const MAX_WAIT: Duration = Duration::from_secs(30);'
plant period "A period counts a second too long" src/agent/trigger/mod.rs \
    'Some(after(*period))' 'Some(after(*period + Duration::from_secs(1)))'
plant distance "A distance is taken for twice as far" src/agent/trigger/mod.rs \
    '>= *metres' '>= *metres * 2.0'
plant alarm "An alert in a page opens no alarm" src/server/devices/reporting.rs \
    'history.iter().rev().chain(&live)' 'live.iter()'
plant alarm "Each copy of an alert opens an alarm" src/server/store/copies.rs \
    'if fuller == held { Ok(None) }' 'if fuller == held { Ok(Some(Added { report, completes: None })) }'
plant belief "The server believes whatever came last" src/server/devices/reported.rs \
    'self.order.get_or_insert_default().place(stamp)' 'Place::Last'
plant agrees "A fix that is dated ahead outranks what follows" src/server/devices/order.rs \
    '|| self.is_set_back(last, new)' ''
plant agrees "The server never asks whether an emergency is over" src/server/devices/device.rs \
    'self.reported.in_emergency || ' ''

simulation=sim::chaos::sip
plant accounted "Over SIP, a refusal is taken for an acknowledgement" src/protocol/sip/verdict.rs \
    'if !response.is_success() =>' 'if *status >= 500 =>'
plant alert "Over SIP, alerts stay on a dead connection" src/protocol/sip/reports.rs \
    'context.is_flow_silent() &&' 'false &&'
plant alert "Over SIP, an alert waits for the registrar's pause" src/protocol/sip/reports.rs \
    'match carried.is_alert &&' 'match false && carried.is_alert &&'
plant last-position "Over SIP, a replay ends on an old report" src/agent/delivery/last_position.rs \
    'Position::Stored(time) => (time, false),' 'Position::Stored(time) => (time, true),'
plant alert "Over SIP, a press is only a report" src/protocol/sip/reports.rs \
    'alarm::request(context, Some(report))' 'self.request(context, report)'
plant cancelled-last "Over SIP, a cancel overtakes its alarm" src/agent/delivery/schedule.rs \
    ' && !self.alerts.is_alarm_waiting()' ''
plant cancelled-last "Over SIP, a restart forgets the cancel" src/agent/store/persisted.rs \
    'self.alarm.is_cancel_owed |= alarm.is_cancel_owed;' ''

simulation=sim::chaos::traccar
plant alarm "To Traccar, an alert ends no earlier alarm first" src/protocol/traccar/alarm.rs \
    '(!self.was_off).then(' 'false.then('
plant alarm "To Traccar, history follows an alert at once" src/protocol/traccar/bursts.rs \
    'burst_ends_at: now, pause_ends_at: now + PAUSE' 'burst_ends_at: now, pause_ends_at: now'
plant marker "To Traccar, history never pauses" src/protocol/traccar/bursts.rs \
    'Duration::from_millis(2200)' 'Duration::from_secs(2200)'
plant accounted "To Traccar, a late alert's report is forgotten" src/agent/delivery/alerts/mod.rs \
    'spool.acknowledge_alarms(now, &taken);' 'spool.acknowledge(now, taken);'
