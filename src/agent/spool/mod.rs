//! Holds every report from its trigger to its acknowledgement: it is live, or history, or counted
//! as lost. Reports wait in memory for a moment, so that a healthy link costs no disk writes.

mod disk;
mod reading;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use disk::Disk;
pub(super) use reading::Unreadable;
use tracing::warn;

use super::settings::Settings;
use crate::agent::store::{
    Changes, Durability, Losses, Owner, Persisted, SavedPosition, Session, Store,
};
use crate::model::{Recorded, Report, ReportId};
use crate::support::words::count;

/// How much of `sync_within` is left for the write itself.
const WRITE_TIME: Duration = Duration::from_millis(250);
/// From this `sync_within` on, what the kernel writes besides a commit would outweigh the commit.
const RARE_COMMITS: Duration = Duration::from_secs(10);
/// The server that rejected a report may have been mended since.
const OFFER_AGAIN_AFTER: Duration = Duration::from_secs(3600);
/// History is written sooner than that once this much of it has gathered.
const BATCH_REPORTS: usize = 500;
/// What memory holds while the disk fails.
const MAX_PENDING: usize = 10_000;
/// Acknowledged reports past this stay in a store that cannot be written, and are sent again.
const MAX_UNREMOVED: usize = 4000;
/// At a stop. Once one has worked, the others have nothing to write.
const LAST_TRIES: usize = 3;
const LOSS_WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// What became of a report, for a caller that checks the counts.
#[derive(Debug, Clone)]
pub(crate) enum Notice {
    Created(Box<Recorded>),
    Discarded(ReportId),
}

/// A report that is live, or not yet on disk, or both.
struct Pending {
    recorded: Recorded,
    is_live: bool,
    place: Place,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Place {
    Memory,
    Disk,
    /// The configuration forbids storing it.
    Nowhere,
    /// A full store has dropped it, and has counted that.
    Dropped,
}

pub(super) struct Spool {
    disk: Disk,
    owner: Owner,
    max_reports: u64,
    save_after: Duration,
    is_reopened: bool,
    persisted: Persisted,
    next_id: ReportId,
    /// By counter.
    pending: BTreeMap<u64, Pending>,
    /// The counters of those in `Place::Memory`, each with the time by which to write it.
    unsaved: BTreeMap<u64, Duration>,
    to_remove: Vec<Recorded>,
    to_set_aside: Vec<Recorded>,
    /// When to offer the server again what is set aside.
    offer_again_at: Option<Duration>,
    has_offered_again: bool,
    has_found_more: bool,
    notices: Option<Vec<Notice>>,
    /// When losses were last logged, and how many there were.
    warned: Option<(Duration, u64)>,
}

impl Spool {
    pub fn open(settings: &Settings, now: Duration) -> Result<Self, String> {
        let durability = match settings.durability {
            Durability::Synced if settings.sync_within >= RARE_COMMITS => {
                Durability::SyncedExclusive
            }
            durability => durability,
        };
        let disk = Disk::open(&settings.store, durability, now)?;
        if settings.sync_within >= RARE_COMMITS && disk.problem().is_none() {
            // Without room for that, the log grows as it is needed.
            let _ = Store::reserve_log(&settings.store);
        }
        let owner = Owner::of(&settings.mc_service_ids);
        let mut persisted = Persisted::default();
        persisted.session.owner = owner.clone();
        disk.store().into_iter().for_each(|store| persisted.take_up(store.persisted()));
        let has_set_aside = disk.store().is_some_and(|store| store.counts(&owner).set_aside > 0);
        Ok(Self {
            disk,
            owner,
            max_reports: settings.max_reports,
            save_after: settings.sync_within.saturating_sub(WRITE_TIME),
            is_reopened: persisted.client_id.is_some(),
            persisted,
            next_id: ReportId { prefix: settings.seeds.id_prefix, counter: 1 },
            pending: BTreeMap::new(),
            unsaved: BTreeMap::new(),
            to_remove: Vec::new(),
            to_set_aside: Vec::new(),
            offer_again_at: has_set_aside.then_some(now),
            has_offered_again: false,
            has_found_more: false,
            notices: settings.keeps_notices.then(Vec::new),
            warned: None,
        })
    }

    /// Whether an earlier run has used the store.
    pub fn is_reopened(&self) -> bool {
        self.is_reopened
    }

    /// Gives the store a new id made of `random`, unless it has one.
    pub fn ensure_client_id(&mut self, now: Duration, random: [u8; 16]) {
        let new = || uuid::Builder::from_random_bytes(random).into_uuid().to_string();
        self.persisted.client_id.get_or_insert_with(new);
        self.save(now);
    }

    pub fn client_id(&self) -> &str {
        self.persisted.client_id.as_deref().unwrap_or_default()
    }

    pub fn path(&self) -> &Path {
        self.disk.path()
    }

    pub fn last_position(&self) -> Option<&SavedPosition> {
        self.persisted.last_position.as_ref()
    }

    /// The position is written with the next `save`.
    pub fn set_last_position(&mut self, position: SavedPosition) {
        self.persisted.last_position = Some(position);
    }

    /// The latest alerts that a server has acknowledged, in this run or an earlier one.
    pub fn acknowledged_alerts(&self) -> impl Iterator<Item = ReportId> {
        let alerts = self.persisted.acknowledged_alerts.iter();
        alerts.map(|&(prefix, counter)| ReportId { prefix, counter })
    }

    /// Whether a store has opened since the last call, with reports or a state that may be new.
    pub fn take_found_more(&mut self) -> bool {
        self.has_found_more |= self.disk.take_opened_anew();
        std::mem::take(&mut self.has_found_more)
    }

    pub fn session(&self) -> &Session {
        &self.persisted.session
    }

    /// The change is written with the next `save`.
    pub fn session_mut(&mut self) -> &mut Session {
        &mut self.persisted.session
    }

    /// Writes the change at once.
    pub fn change_session(&mut self, now: Duration, change: impl FnOnce(&mut Session)) {
        change(self.session_mut());
        self.save(now);
    }

    pub fn losses(&self) -> Losses {
        self.persisted.losses
    }

    pub fn created(&self) -> u64 {
        self.next_id.counter - 1
    }

    /// Why the disk is not being written, if it is not.
    pub fn problem(&self) -> Option<String> {
        self.disk.problem()
    }

    #[cfg(test)]
    pub fn store(&self) -> &Store {
        self.disk.store().unwrap()
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.notices.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Gives a report its id. An emergency report is on disk when this returns, if the disk works.
    pub fn record(
        &mut self,
        now: Duration,
        report: Report,
        is_live: bool,
        may_store: bool,
    ) -> Recorded {
        let recorded = Recorded { id: self.next_id, report };
        self.next_id.counter += 1;
        self.notify(|| Notice::Created(Box::new(recorded.clone())));
        let place = if may_store { Place::Memory } else { Place::Nowhere };
        self.pending.insert(
            recorded.id.counter,
            Pending { recorded: recorded.clone(), is_live: true, place },
        );
        if may_store {
            self.unsaved.insert(recorded.id.counter, now + self.save_after);
        }
        if !is_live {
            self.make_history(now, recorded.id);
        }
        let is_urgent = recorded.report.is_emergency || self.unsaved.len() >= BATCH_REPORTS;
        if may_store && (is_urgent || (!is_live && self.is_over_bound())) {
            self.save(now);
        }
        self.bound_memory(now);
        recorded
    }

    pub fn live(&self, id: ReportId) -> Option<&Recorded> {
        self.pending
            .get(&id.counter)
            .filter(|pending| pending.is_live)
            .map(|pending| &pending.recorded)
    }

    /// A live report that was not acknowledged becomes history.
    pub fn make_history(&mut self, now: Duration, id: ReportId) {
        let Some(pending) = self.pending.get_mut(&id.counter) else { return };
        pending.is_live = false;
        match pending.place {
            Place::Memory => return,
            Place::Nowhere => self.lose(now, id, |losses| &mut losses.history_off),
            Place::Disk | Place::Dropped => {}
        }
        self.pending.remove(&id.counter);
    }

    pub fn make_all_history(&mut self, now: Duration) {
        let live = self.pending.values().filter(|pending| pending.is_live);
        for id in live.map(|pending| pending.recorded.id).collect::<Vec<_>>() {
            self.make_history(now, id);
        }
        if self.is_over_bound() {
            self.save(now);
        }
    }

    pub fn acknowledge(&mut self, now: Duration, mut reports: Vec<Recorded>) {
        let alerts =
            Vec::from_iter(reports.iter().filter(|it| it.report.is_alert()).map(|it| it.id));
        alerts.iter().for_each(|id| self.persisted.note_acknowledged_alert(*id));
        reports
            .retain(|recorded| self.forget(recorded.id).is_none_or(|place| place == Place::Disk));
        if self.to_remove.is_empty() {
            self.to_remove = reports;
        } else if self.to_remove.len() < MAX_UNREMOVED {
            self.to_remove.append(&mut reports);
        }
        if !self.to_remove.is_empty() || !alerts.is_empty() {
            self.save(now);
        }
    }

    /// These alerts have got through, but their reports have not, and are history from now on.
    pub fn acknowledge_alarms(&mut self, now: Duration, alerts: &[Recorded]) {
        for Recorded { id, .. } in alerts {
            self.persisted.note_acknowledged_alert(*id);
            if id.prefix == self.next_id.prefix {
                self.make_history(now, *id);
            }
        }
        self.save(now);
    }

    /// Keeps a report that the server refuses, and does not offer it for an hour.
    pub fn set_aside(&mut self, now: Duration, recorded: Recorded) {
        if self.to_set_aside.len() < MAX_UNREMOVED {
            self.forget(recorded.id);
            self.to_set_aside.push(recorded);
            self.offer_again_at.get_or_insert(now + OFFER_AGAIN_AFTER);
            self.save(now);
        }
    }

    /// Whether reports that were set aside have become history again, since this was last asked.
    pub fn take_offered_again(&mut self) -> bool {
        std::mem::take(&mut self.has_offered_again)
    }

    pub fn deadline(&self) -> Option<Duration> {
        let usual = || self.write_at().into_iter().chain(self.disk.watch_at()).min();
        let write_at = self.disk.retry_at().or_else(usual).filter(|_| !self.disk.is_rescuing());
        write_at.into_iter().chain(self.disk.work_at()).min()
    }

    pub fn handle_timeout(&mut self, now: Duration) {
        let is_due = |at: Option<Duration>| at.is_some_and(|at| at <= now);
        let was_rescuing = self.disk.is_rescuing();
        if is_due(self.disk.work_at()) {
            self.disk.work(now);
        }
        if was_rescuing || is_due(self.disk.retry_at().or(self.write_at())) || self.disk.watch(now)
        {
            self.save(now);
        }
    }

    /// Mends a store whose file has been deleted, replaced or covered.
    pub fn check_file(&mut self, now: Duration) {
        if self.disk.is_detached() {
            self.save(now);
        }
    }

    fn write_at(&self) -> Option<Duration> {
        self.unsaved.values().next().copied().into_iter().chain(self.offer_again_at).min()
    }

    /// Writes what waits in memory, and lets another process read the store.
    pub fn flush(&mut self, now: Duration) {
        self.save(now);
        self.disk.share(now);
    }

    /// The last chance: tries a failing disk without waiting for its turn, and sees a rescue through.
    pub fn save_everything(&mut self, now: Duration) {
        for _ in 0..LAST_TRIES {
            self.disk.retry_now();
            self.save(now);
            while self.disk.is_rescuing() {
                self.disk.work(now);
                self.save(now);
            }
        }
        if !self.unsaved.is_empty() {
            warn!(
                "{} could not be written, and will be lost if the agent stops now",
                count(self.unsaved.len(), "report")
            );
        }
    }

    /// Writes all that is not on disk, if the disk is ready for that.
    pub fn save(&mut self, now: Duration) {
        // A commit that meets damage in a small store leaves a sound store behind.
        if !self.commit(now) {
            self.commit(now);
        }
    }

    fn commit(&mut self, now: Duration) -> bool {
        let is_writable = self.disk.make_writable(now);
        self.follow_store(now);
        if !is_writable {
            return false;
        }
        let changes = Changes {
            insert: self.unsaved.keys().map(|counter| &self.pending[counter].recorded).collect(),
            remove: &self.to_remove,
            set_aside: &self.to_set_aside,
            offers_again: self.offer_again_at.is_some_and(|at| at <= now),
        };
        let Some(dropped) =
            self.disk.commit(now, &self.owner, &changes, &self.persisted, self.max_reports)
        else {
            return false;
        };
        let has_offered_again = changes.offers_again;
        self.follow_store(now);
        if has_offered_again {
            self.has_offered_again = true;
            self.offer_again_at = (!self.to_set_aside.is_empty()).then(|| now + OFFER_AGAIN_AFTER);
        }
        (self.to_remove, self.to_set_aside) = (Vec::new(), Vec::new());
        for counter in std::mem::take(&mut self.unsaved).into_keys() {
            match self.pending.get_mut(&counter) {
                Some(pending) if pending.is_live => pending.place = Place::Disk,
                _ => drop(self.pending.remove(&counter)),
            }
        }
        for id in dropped {
            self.notify(|| Notice::Discarded(id));
            if let Some(pending) =
                self.pending.get_mut(&id.counter).filter(|pending| pending.recorded.id == id)
            {
                pending.place = Place::Dropped;
            }
            self.warn_of_losses(now);
        }
        true
    }

    /// Takes up what the store knows and memory does not, before a commit could overwrite it.
    fn follow_store(&mut self, now: Duration) {
        let Some(store) = self.disk.store() else { return };
        let stored = store.persisted();
        if stored.client_id.is_none() || stored.client_id == self.persisted.client_id {
            return self.persisted.losses.take_greater(stored.losses);
        }
        self.persisted.take_up(stored);
        (self.is_reopened, self.has_found_more) = (true, true);
        if store.counts(&self.owner).set_aside > 0 {
            self.offer_again_at = Some(now);
        }
    }

    /// Only a write drops reports, and history must never be seen to pass its bound.
    fn is_over_bound(&self) -> bool {
        self.disk
            .store()
            .is_some_and(|store| store.total() + self.unsaved.len() as u64 > self.max_reports)
    }

    /// Drops what is least worth keeping, by the same rule as a full store.
    fn bound_memory(&mut self, now: Duration) {
        if self.pending.len() <= MAX_PENDING {
            return;
        }
        let history = || {
            self.pending
                .values()
                .filter(|pending| !pending.is_live)
                .map(|pending| &pending.recorded)
        };
        let least = history()
            .find(|recorded| !recorded.report.is_emergency)
            .or_else(|| history().min_by_key(|recorded| recorded.report.is_alert()));
        if let Some(id) = least.map(|recorded| recorded.id) {
            self.forget(id);
            self.lose(now, id, |losses| &mut losses.disk_failed);
        }
    }

    /// Returns where the report was, if it was pending.
    fn forget(&mut self, id: ReportId) -> Option<Place> {
        if id.prefix != self.next_id.prefix {
            return None;
        }
        self.unsaved.remove(&id.counter);
        self.pending.remove(&id.counter).map(|pending| pending.place)
    }

    fn lose(&mut self, now: Duration, id: ReportId, cause: impl FnOnce(&mut Losses) -> &mut u64) {
        *cause(&mut self.persisted.losses) += 1;
        self.notify(|| Notice::Discarded(id));
        self.warn_of_losses(now);
    }

    fn warn_of_losses(&mut self, now: Duration) {
        let losses = self.persisted.losses;
        if self
            .warned
            .is_none_or(|(at, total)| now >= at + LOSS_WARNING_INTERVAL && total != losses.total())
        {
            warn!("reports dropped so far: {losses}");
            self.warned = Some((now, losses.total()));
        }
    }

    fn notify(&mut self, notice: impl FnOnce() -> Notice) {
        if let Some(notices) = &mut self.notices {
            notices.push(notice());
        }
    }
}
