//! History as the server sees it: what is on disk together with what is on its way there.

use std::ops::ControlFlow;
use std::time::Duration;

use super::{Place, Spool};
use crate::agent::store::{Counts, Mark, Selection, Store, StoreError};
use crate::model::{Backlog, Emergency, HistoryFilter, Recorded, TriggerFilter, TriggerKind};

/// How many reports to read past, at most, in search of the oldest that a request selects.
const MAX_SKIPPED: u64 = 8192;

/// The store cannot be read just now.
#[derive(Debug)]
pub(in crate::agent) struct Unreadable;

impl Spool {
    /// Live reports are not among those offered, even if they are on disk.
    pub fn counts(&self) -> Counts {
        let mut counts =
            self.disk.store().map(|store| store.counts(&self.owner)).unwrap_or_default();
        let live_on_disk =
            self.pending.values().filter(|pending| pending.place == Place::Disk).count();
        counts.offered = counts.offered.saturating_sub(live_on_disk as u64)
            + self.history_in_memory().count() as u64;
        counts
    }

    pub fn live_count(&self) -> u64 {
        self.pending.values().filter(|pending| pending.is_live).count() as u64
    }

    pub fn backlog(&mut self, now: Duration) -> Backlog {
        let everything = self.unlimited(HistoryFilter::default());
        let outline = self.read(now, |store| store.outline(&everything));
        let mut backlog = outline.ok().flatten().unwrap_or_default();
        for Recorded { report, .. } in self.history_in_memory() {
            backlog.cover(report.time, &report.triggers);
        }
        Backlog { reports: self.counts().offered, ..backlog }
    }

    /// Fixes what a filter selects at this moment. Its count must not be zero.
    pub fn select(
        &mut self,
        now: Duration,
        filter: HistoryFilter,
    ) -> Result<Selection, Unreadable> {
        let newest = filter.newest.filter(|newest| *newest < self.counts().offered);
        let mut selection = self.unlimited(HistoryFilter { newest: None, ..filter });
        let Some(newest) = newest else { return Ok(selection) };
        // The store's blocks lead most of the way to the oldest of them.
        let on_disk = (newest - 1).saturating_sub(self.history_in_memory().count() as u64);
        let place = self.disk.store().and_then(|it| it.place_within_newest(&selection, on_disk));
        let from_place = place.map(|_| Selection { oldest: place, ..selection.clone() });
        let skip = newest - 1 - from_place.map_or(0, |it| self.count(now, &it)).min(newest - 1);
        if skip <= MAX_SKIPPED {
            // As a place in time and not a count, the limit holds whatever leaves the store meanwhile.
            let before_place = Selection { done: place, ..selection.clone() };
            let last = self.page(now, &before_place, skip as usize, 1)?;
            selection.oldest = last.first().map(Mark::from);
        } else {
            selection.filter.newest = Some(newest);
        }
        Ok(selection)
    }

    /// Up to `take` of the selected reports, in their order, after the first `skip`.
    pub fn page(
        &mut self,
        now: Duration,
        selection: &Selection,
        skip: usize,
        take: usize,
    ) -> Result<Vec<Recorded>, Unreadable> {
        let left = selection.filter.newest.map(|left| left.saturating_sub(skip as u64));
        let take = left.map_or(take, |left| left.min(take as u64) as usize);
        let mut in_memory: Vec<_> = self.selected_in_memory(selection).cloned().collect();
        in_memory.sort_by(|a, b| selection.order(self.disk.store(), a, b));
        let merged = self.read(now, |store| {
            let mut window = Window { skip, take, reports: Vec::new() };
            let mut in_memory = in_memory.iter().peekable();
            store.scan(selection, |stored| {
                let is_before =
                    |unsaved: &&Recorded| selection.order(Some(store), unsaved, &stored).is_lt();
                while let Some(unsaved) = in_memory.next_if(is_before) {
                    window.offer(unsaved.clone())?;
                }
                window.offer(stored)
            })?;
            let _ = in_memory.try_for_each(|unsaved| window.offer(unsaved.clone()));
            Ok(window.reports)
        })?;
        Ok(merged.unwrap_or_else(|| in_memory.into_iter().skip(skip).take(take).collect()))
    }

    /// Newest first. A store that cannot be read is a problem already, and has none for now.
    pub fn stored_alerts(&mut self, now: Duration, most: usize) -> Vec<Recorded> {
        let kinds = Emergency::ALL.map(TriggerKind::Emergency).to_vec();
        let triggers = TriggerFilter { kinds, ids: Vec::new() };
        let alerts = self.unlimited(HistoryFilter { triggers, ..HistoryFilter::default() });
        let mut found = self.page(now, &alerts, 0, most).unwrap_or_default();
        // A store that cannot be written still has those that were acknowledged.
        found.retain(|alert| self.to_remove.iter().all(|acknowledged| acknowledged.id != alert.id));
        found
    }

    pub fn count(&mut self, now: Duration, selection: &Selection) -> u64 {
        let on_disk = self.read(now, |store| store.count(selection));
        let in_memory = self.selected_in_memory(selection).count() as u64;
        let all = on_disk.ok().flatten().unwrap_or(0) + in_memory;
        all.min(selection.filter.newest.unwrap_or(u64::MAX))
    }

    fn read<T>(
        &mut self,
        now: Duration,
        read: impl Fn(&Store) -> Result<T, StoreError>,
    ) -> Result<Option<T>, Unreadable> {
        let result = self.disk.read(now, read);
        // Reading may have found damage, and the rescue may have counted losses.
        self.follow_store(now);
        result
    }

    fn unlimited(&self, filter: HistoryFilter) -> Selection {
        let live =
            self.pending.iter().filter(|(_, pending)| pending.is_live).map(|(counter, _)| *counter);
        Selection {
            owner: self.owner.clone(),
            filter,
            next: self.next_id,
            live: live.collect(),
            oldest: None,
            is_oldest_first: false,
            done: None,
        }
    }

    fn history_in_memory(&self) -> impl Iterator<Item = &Recorded> {
        self.pending.values().filter(|pending| !pending.is_live).map(|pending| &pending.recorded)
    }

    fn selected_in_memory(&self, selection: &Selection) -> impl Iterator<Item = &Recorded> {
        self.history_in_memory().filter(|recorded| selection.contains(recorded, self.disk.store()))
    }
}

struct Window {
    skip: usize,
    take: usize,
    reports: Vec<Recorded>,
}

impl Window {
    fn offer(&mut self, recorded: Recorded) -> ControlFlow<()> {
        if self.skip > 0 {
            self.skip -= 1;
        } else if self.reports.len() < self.take {
            self.reports.push(recorded);
        }
        if self.reports.len() < self.take {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    }
}
