//! Keeps a store open through full, read-only and damaged disks.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::{error, info};

use super::reading::Unreadable;
use crate::agent::store::{
    self, Changes, Durability, Lock, Owner, Persisted, Salvaged, Store, StoreError,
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
        };
        match disk.reopen(now) {
            Err(StoreError::Refused(reason)) => return Err(reason),
            Err(error) => disk.fail(now, &error),
            Ok(()) => {}
        }
        Ok(disk)
    }

    pub fn store(&self) -> Option<&Store> {
        self.store.as_ref()
    }

    pub fn problem(&self) -> Option<&str> {
        self.failure.as_ref().map(|(problem, _)| problem.as_str())
    }

    pub fn retry_at(&self) -> Option<Duration> {
        self.failure.as_ref().map(|(_, at)| *at)
    }

    /// When to call [`watch`](Self::watch). Nobody deletes a simulation's store.
    pub fn watch_at(&self) -> Option<Duration> {
        let has_reports = self.is_writable && self.store().is_some_and(|store| store.total() > 0);
        (has_reports && self.durability != Durability::Unsynced)
            .then(|| self.watched_at + WATCH_INTERVAL)
    }

    /// Says whether the store's file is gone, which the next commit mends.
    pub fn watch(&mut self, now: Duration) -> bool {
        self.watched_at = now;
        self.is_detached()
    }

    /// Lets other processes read the store from now on. The next commit opens it again.
    pub fn share(&mut self) {
        if self.durability == Durability::SyncedExclusive
            && self.failure.is_none()
            && !self.is_detached()
        {
            (self.durability, self.store, self.is_writable) = (Durability::Synced, None, false);
        }
    }

    pub fn retry_now(&mut self) {
        if let Some((_, at)) = &mut self.failure {
            *at = Duration::ZERO;
        }
    }

    /// Returns the reports that a full store dropped, or `None` if nothing could be written.
    pub fn commit(
        &mut self,
        now: Duration,
        owner: &Owner,
        changes: &Changes,
        persisted: &mut Persisted,
        max_reports: u64,
    ) -> Option<Vec<ReportId>> {
        let commit = |disk: &mut Self, persisted: &mut Persisted| {
            let store = disk.store.as_mut().expect("a writable store is open");
            store
                .commit(owner, changes, persisted, max_reports)
                .inspect(|_| persisted.losses = store.persisted().losses)
        };
        self.watched_at = now;
        let opened = if self.is_detached() {
            self.keeping_count(persisted, Self::reattach)
        } else if self.is_writable {
            Ok(())
        } else {
            self.keeping_count(persisted, |disk| disk.reopen(now))
        };
        let result = opened.and_then(|()| match commit(self, persisted) {
            Err(StoreError::Damaged(damage)) => {
                self.repair(now, &damage, persisted).and_then(|()| commit(self, persisted))
            }
            result => result,
        });
        match &result {
            Ok(_) if self.failure.take().is_some() => {
                info!("the store {} can be written again", self.path.display())
            }
            Ok(_) => {}
            Err(error) => self.fail(now, error),
        }
        result.ok()
    }

    /// `None` if there is no store at all.
    pub fn read<T>(
        &mut self,
        now: Duration,
        persisted: &mut Persisted,
        read: impl Fn(&Store) -> Result<T, StoreError>,
    ) -> Result<Option<T>, Unreadable> {
        let result = match self.store.as_ref().map(&read).transpose() {
            Err(StoreError::Damaged(damage)) => self
                .repair(now, &damage, persisted)
                .and_then(|()| self.store.as_ref().map(&read).transpose()),
            result => result,
        };
        result.map_err(|error| {
            self.fail(now, &error);
            Unreadable
        })
    }

    fn repair(
        &mut self,
        now: Duration,
        damage: &str,
        persisted: &mut Persisted,
    ) -> Result<(), StoreError> {
        self.keeping_count(persisted, |disk| disk.salvage(now, damage))
    }

    /// A store that was opened anew may know of losses, and of a client id, that memory does not.
    fn keeping_count(
        &mut self,
        persisted: &mut Persisted,
        change: impl FnOnce(&mut Self) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let result = change(self);
        if let Some(store) = &self.store {
            persisted.losses.take_greater(store.persisted().losses);
            persisted.client_id =
                store.persisted().client_id.clone().or(persisted.client_id.take());
        }
        result
    }

    fn is_detached(&self) -> bool {
        self.is_writable && self.store().is_some_and(|store| !store.is_in_place())
    }

    /// The store's file was deleted or replaced, and only the open connection still has its reports.
    fn reattach(&mut self) -> Result<(), StoreError> {
        // The lock's file, or the whole folder, may have gone with it.
        self.lock = None;
        self.lock = Some(Lock::take(&self.path)?);
        let salvaged = store::rewrite(&mut self.store, &self.path, self.durability);
        self.is_writable = self.store.is_some();
        self.report_salvage("was deleted or replaced", &salvaged?);
        self.open_for_writing()
    }

    fn reopen(&mut self, now: Duration) -> Result<(), StoreError> {
        if self.lock.is_none() {
            self.lock = Some(Lock::take(&self.path).inspect_err(|_| self.open_for_reading())?);
        }
        self.store = None;
        match self.open_for_writing() {
            Err(StoreError::Damaged(damage)) => self.salvage(now, &damage),
            result => result,
        }
    }

    fn open_for_writing(&mut self) -> Result<(), StoreError> {
        let store =
            Store::open(&self.path, self.durability).inspect_err(|_| self.open_for_reading())?;
        (self.store, self.is_writable) = (Some(store), true);
        Ok(())
    }

    /// History can still be handed over from a store that cannot be written.
    fn open_for_reading(&mut self) {
        (self.store, self.is_writable) = (Store::open_read_only(&self.path).ok(), false);
    }

    fn salvage(&mut self, now: Duration, damage: &str) -> Result<(), StoreError> {
        if self.lock.is_none() || self.salvaged_at.is_some_and(|at| now < at + SALVAGE_INTERVAL) {
            return Err(StoreError::Disk(format!("damaged: {damage}")));
        }
        (self.store, self.salvaged_at) = (None, Some(now));
        let salvaged =
            store::salvage(&self.path, self.durability).inspect_err(|_| self.open_for_reading())?;
        self.report_salvage(&format!("was damaged ({damage})"), &salvaged);
        self.open_for_writing()
    }

    fn report_salvage(&self, what: &str, Salvaged { moved_to, rescued, lost }: &Salvaged) {
        let kept = moved_to.as_ref().map(|path| format!(" and is now {}", path.display()));
        let (path, kept) = (self.path.display(), kept.unwrap_or_default());
        error!("the store {path} {what}{kept}; {} rescued, {lost} lost", count(*rescued, "report"));
    }

    fn fail(&mut self, now: Duration, error: &StoreError) {
        let problem = error.to_string();
        if self.problem() != Some(&problem) {
            error!("the store {} fails: {problem}; reports wait in memory", self.path.display());
        }
        let wait = if self.failure.is_some() { LATER_RETRY } else { FIRST_RETRY };
        self.failure = Some((problem, now + wait));
    }
}
