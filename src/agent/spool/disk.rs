//! Keeps a store open through full, read-only and damaged disks. Whatever takes long in a large
//! store is done in steps, between which the agent goes on.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::{error, info, warn};

use super::reading::Unreadable;
use crate::agent::store::{
    Changes, Durability, Lock, Owner, Persisted, Rescue, Salvaged, Store, StoreError,
};
use crate::model::ReportId;
use crate::support::words::count;

/// Soon enough that one failed write still keeps the promised second.
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LATER_RETRY: Duration = Duration::from_secs(1);
/// A medium that damages every new store must not be filled with copies of them.
const SALVAGE_INTERVAL: Duration = Duration::from_secs(600);
/// How often to look whether a store with reports in it has been deleted.
const WATCH_INTERVAL: Duration = Duration::from_secs(5);
/// From the start of one step to the next. Any wait lets the agent's other input in.
const STEP_INTERVAL: Duration = Duration::from_millis(1);

pub(super) struct Disk {
    path: PathBuf,
    durability: Durability,
    // Declared before the lock, so that it is closed first.
    store: Option<Store>,
    lock: Option<Lock>,
    is_writable: bool,
    /// Why writes fail, and when to try again.
    failure: Option<(String, Duration)>,
    salvaged_at: Option<Duration>,
    watched_at: Duration,
    /// Meanwhile `store` is the old one, which is only read.
    rescue: Option<(Rescue, Harm)>,
    worked_at: Duration,
    has_opened_anew: bool,
}

/// Why a store is being copied.
enum Harm {
    Damaged(String),
    /// Only the open connection still has the store's reports.
    Deleted,
    /// Likewise, and another store of ours has its name.
    Covered,
}

impl Disk {
    /// Fails only for a store that is not ours to use.
    pub fn open(path: &Path, durability: Durability, now: Duration) -> Result<Self, String> {
        let mut disk = Self {
            path: path.into(),
            durability,
            store: None,
            lock: None,
            is_writable: false,
            failure: None,
            salvaged_at: None,
            watched_at: now,
            rescue: None,
            worked_at: now,
            has_opened_anew: false,
        };
        match disk.reopen(now) {
            Err(StoreError::Refused(reason)) => return Err(reason),
            Err(error) => disk.fail(now, &error),
            Ok(()) => {}
        }
        Ok(Self { has_opened_anew: false, ..disk })
    }

    pub fn store(&self) -> Option<&Store> {
        self.store.as_ref()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Why nothing is written, and what to do about that.
    pub fn problem(&self) -> Option<String> {
        if let Some((rescue, harm)) = &self.rescue {
            let (harm, rescued) = (harm.describe(), count(rescue.rescued(), "report"));
            return Some(format!(
                "the store {harm}, and has {rescued} copied so far; new reports wait in memory, so \
                 keep the power on until the copy is whole"
            ));
        }
        let (cause, _) = self.failure.as_ref()?;
        let remedy = match cause.as_str() {
            "database is locked" => "end the program that has it open",
            _ => "see that its disk is mounted, writable and not full",
        };
        Some(format!("the store cannot be written: {cause}; reports wait in memory, so {remedy}"))
    }

    pub fn is_rescuing(&self) -> bool {
        self.rescue.is_some()
    }

    /// Whether a store has been opened, since the last call, that may have reports that are new.
    pub fn take_opened_anew(&mut self) -> bool {
        std::mem::take(&mut self.has_opened_anew)
    }

    pub fn retry_at(&self) -> Option<Duration> {
        self.failure.as_ref().map(|(_, at)| *at)
    }

    /// When to call [`watch`](Self::watch) at the latest. Nobody deletes a simulation's store.
    pub fn watch_at(&self) -> Option<Duration> {
        let has_reports = self.is_writable && self.store().is_some_and(|store| store.total() > 0);
        (has_reports && self.durability != Durability::Unsynced)
            .then(|| self.watched_at + WATCH_INTERVAL)
    }

    /// Says whether it is time to look at the store's file, and that is gone.
    pub fn watch(&mut self, now: Duration) -> bool {
        if now < self.watched_at + WATCH_INTERVAL || self.durability == Durability::Unsynced {
            return false;
        }
        self.watched_at = now;
        self.is_detached()
    }

    /// Whether the store's file is gone, which [`make_writable`](Self::make_writable) mends.
    pub fn is_detached(&self) -> bool {
        self.store().is_some_and(|store| !store.is_in_place())
    }

    /// When to call [`work`](Self::work).
    pub fn work_at(&self) -> Option<Duration> {
        let has_work = self.is_rescuing() || self.store().is_some_and(Store::has_large_blocks);
        has_work.then(|| self.worked_at + STEP_INTERVAL)
    }

    /// Takes one step of what is under way.
    pub fn work(&mut self, now: Duration) {
        self.worked_at = now;
        let result = match &mut self.store {
            Some(store) if self.rescue.is_none() => {
                store.split_blocks().or_else(|error| self.salvage_after(now, error))
            }
            _ => self.go_on_rescuing(),
        };
        result.unwrap_or_else(|error| self.fail(now, &error));
    }

    /// Lets other processes read the store from now on.
    pub fn share(&mut self, now: Duration) {
        if self.durability == Durability::SyncedExclusive
            && self.problem().is_none()
            && !self.is_detached()
        {
            self.durability = Durability::Synced;
            self.reopen(now).unwrap_or_else(|error| self.fail(now, &error));
        }
    }

    pub fn retry_now(&mut self) {
        if let Some((_, at)) = &mut self.failure {
            *at = Duration::ZERO;
        }
    }

    /// Says whether a commit may follow. After a failure this waits its turn, so that a bad disk
    /// costs little time.
    pub fn make_writable(&mut self, now: Duration) -> bool {
        if self.is_rescuing() || self.retry_at().is_some_and(|at| now < at) {
            return false;
        }
        (self.watched_at, self.worked_at) = (now, now);
        let opened = if self.is_detached() {
            self.reattach(now)
        } else if self.is_writable {
            Ok(())
        } else {
            self.reopen(now).map(|()| self.has_opened_anew |= self.is_writable)
        };
        opened.inspect_err(|error| self.fail(now, error)).is_ok() && !self.is_rescuing()
    }

    /// Returns the reports that a full store dropped, or `None` if nothing could be written.
    pub fn commit(
        &mut self,
        now: Duration,
        owner: &Owner,
        changes: &Changes,
        persisted: &Persisted,
        max_reports: u64,
    ) -> Option<Vec<ReportId>> {
        let result = self.store.as_mut()?.commit(owner, changes, persisted, max_reports);
        if result.is_ok() && self.failure.take().is_some() {
            info!("the store {} can be written again", self.path.display());
        }
        result.map_err(|error| self.handle_error(now, error)).ok()
    }

    /// `None` if there is no store at all.
    pub fn read<T>(
        &mut self,
        now: Duration,
        read: impl Fn(&Store) -> Result<T, StoreError>,
    ) -> Result<Option<T>, Unreadable> {
        let read = |disk: &Self| disk.store().map(&read).transpose();
        read(self).or_else(|error| {
            self.handle_error(now, error);
            // One step rescues a small store.
            if self.problem().is_none() {
                read(self).map_err(|_| Unreadable)
            } else {
                Err(Unreadable)
            }
        })
    }

    fn handle_error(&mut self, now: Duration, error: StoreError) {
        if !self.is_rescuing() {
            self.salvage_after(now, error).unwrap_or_else(|error| self.fail(now, &error));
        }
    }

    fn reattach(&mut self, now: Duration) -> Result<(), StoreError> {
        // With nothing to move, the store that has come may as well be read-only or damaged.
        if let Some(empty) = self.store.take_if(|it| it.total() == 0 && it.is_covered()) {
            (self.is_writable, self.has_opened_anew) = (false, true);
            return empty.abandon().and_then(|()| self.reopen(now));
        }
        // The lock's file, or the whole folder, may have gone with the store's.
        self.lock = None;
        self.lock = Some(Lock::take(&self.path)?);
        let is_covered = self.store().is_some_and(Store::is_covered);
        match is_covered.then(|| Store::open(&self.path, self.durability)) {
            Some(Ok(store)) => {
                self.begin(Rescue::into_existing(store, self.durability)?, Harm::Covered)
            }
            Some(Err(error @ StoreError::Disk(_))) => Err(error),
            _ => self.begin(Rescue::into_new(&self.path, self.durability)?, Harm::Deleted),
        }
    }

    fn reopen(&mut self, now: Duration) -> Result<(), StoreError> {
        let blocks = self.store.take().map(Store::into_blocks);
        let opened = self.open_for_writing();
        self.store.iter_mut().zip(blocks).for_each(|(store, blocks)| store.reuse_blocks(blocks));
        opened.or_else(|error| self.salvage_after(now, error))
    }

    /// Failing that, opens the store for reading: its alerts and history can still be handed over.
    fn open_for_writing(&mut self) -> Result<(), StoreError> {
        let lock = self.lock.take().filter(|lock| lock.is_in_place());
        let opened = lock.map_or_else(|| Lock::take(&self.path), Ok).and_then(|lock| {
            self.lock = Some(lock);
            Store::open(&self.path, self.durability)
        });
        self.is_writable = opened.is_ok();
        let read_only =
            |_: &StoreError| self.store = Store::open_read_only_at_once(&self.path).ok();
        self.store = Some(opened.inspect_err(read_only)?);
        Ok(())
    }

    /// Begins a rescue if the error is damage, and otherwise gives it back.
    fn salvage_after(&mut self, now: Duration, error: StoreError) -> Result<(), StoreError> {
        let StoreError::Damaged(damage) = error else { return Err(error) };
        if self.lock.is_none() || self.salvaged_at.is_some_and(|at| now < at + SALVAGE_INTERVAL) {
            return Err(StoreError::Disk(format!("damaged: {damage}")));
        }
        let rescue = Rescue::into_new(&self.path, self.durability)?;
        (self.salvaged_at, self.worked_at) = (Some(now), now);
        if !self.is_detached() {
            let blocks = self.store.take().map(Store::into_blocks);
            self.is_writable = false;
            self.store = Store::open_damaged(&self.path)?;
            self.store.iter_mut().zip(blocks).for_each(|(it, blocks)| it.reuse_blocks(blocks));
        }
        self.begin(rescue, Harm::Damaged(damage))
    }

    fn begin(&mut self, rescue: Rescue, harm: Harm) -> Result<(), StoreError> {
        (self.rescue, self.failure) = (Some((rescue, harm)), None);
        self.go_on_rescuing()?;
        self.problem().into_iter().for_each(|problem| warn!("{problem}"));
        Ok(())
    }

    /// A rescue that fails is given up.
    fn go_on_rescuing(&mut self) -> Result<(), StoreError> {
        let Some((mut rescue, harm)) = self.rescue.take() else { return Ok(()) };
        if !self.store().map_or(Ok(true), |old| rescue.step(old))? {
            self.rescue = Some((rescue, harm));
            return Ok(());
        }
        let salvaged = rescue.finish(&mut self.store, &self.path);
        self.is_writable &= self.store.is_some();
        let Salvaged { moved_to, rescued, lost, blocks } = salvaged?;
        let kept = moved_to.map(|path| format!(" and is now {}", path.display()));
        let (path, kept) = (self.path.display(), kept.unwrap_or_default());
        let outcome = format!("{kept}; {} rescued, {lost} lost", count(rescued, "report"));
        match harm {
            Harm::Damaged(damage) => error!("the store {path} was damaged ({damage}){outcome}"),
            Harm::Deleted => error!("the store {path} was deleted or replaced{outcome}"),
            Harm::Covered => warn!("another store has appeared at {path}, and is used{outcome}"),
        }
        self.has_opened_anew = true;
        self.open_for_writing()?;
        self.store.iter_mut().zip([blocks]).for_each(|(it, blocks)| it.reuse_blocks(blocks));
        Ok(())
    }

    fn fail(&mut self, now: Duration, error: &StoreError) {
        let cause = error.to_string();
        if self.failure.as_ref().is_none_or(|(known, _)| *known != cause) {
            error!("the store {} fails: {cause}; reports wait in memory", self.path.display());
        }
        let wait = if self.failure.is_some() { LATER_RETRY } else { FIRST_RETRY };
        self.failure = Some((cause, now + wait));
    }
}

impl Harm {
    fn describe(&self) -> String {
        match self {
            Self::Damaged(damage) => format!("is damaged ({damage})"),
            Self::Deleted => "has lost its file".into(),
            Self::Covered => "is covered by another".into(),
        }
    }
}
