//! The token files. A known token costs one read, of its own file, so a replaced token is refused
//! at once. An unknown one has all files read again, but never for more than a part of the time.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use http::HeaderValue;
use tracing::warn;

use crate::server::{Caller, Secrets};
use crate::support::net::TokenFile;
use crate::support::system::{self, Stopwatch};

/// The pause after reading all files, in multiples of the time that it took.
const PAUSE_FACTOR: u32 = 20;
/// So few files are read for every unknown token.
const FEW_FILES: usize = 16;

pub(super) struct TokenFiles {
    callers: Vec<(TokenFile, Caller)>,
    /// By domain.
    partners: BTreeMap<String, TokenFile>,
    clock: Stopwatch,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    /// `None` for a token that two callers share. The hash is keyed, so timing gives nothing away.
    by_token: HashMap<String, Option<usize>>,
    good_until: Duration,
}

impl TokenFiles {
    pub fn new(callers: Vec<(TokenFile, Caller)>, partners: BTreeMap<String, TokenFile>) -> Self {
        Self { callers, partners, clock: Stopwatch::start(), index: Mutex::default() }
    }

    fn find(&self, index: &Index, token: &str) -> Option<Caller> {
        let (file, caller) = &self.callers[(*index.by_token.get(token)?)?];
        file.read().is_ok_and(|current| current == token).then(|| caller.clone())
    }

    fn read_all(&self) -> Index {
        let start = self.clock.elapsed();
        let mut by_token = HashMap::new();
        for (place, (file, _)) in self.callers.iter().enumerate() {
            if let Ok(token) = file.read() {
                by_token.entry(token).and_modify(|shared| *shared = None).or_insert(Some(place));
            }
        }
        let end = self.clock.elapsed();
        Index { by_token, good_until: end + (end - start) * PAUSE_FACTOR }
    }
}

impl Secrets for TokenFiles {
    fn caller(&self, token: &str) -> Option<Caller> {
        let mut index = self.index.lock().unwrap_or_else(PoisonError::into_inner);
        self.find(&index, token).or_else(|| {
            if self.callers.len() <= FEW_FILES || index.good_until <= self.clock.elapsed() {
                *index = self.read_all();
            }
            self.find(&index, token)
        })
    }

    fn for_partner(&self, domain: &str) -> Option<HeaderValue> {
        self.partners.get(domain)?.bearer().inspect_err(|error| warn!("{error}")).ok()
    }

    fn unguessable(&self) -> Option<String> {
        Some(format!("{:032x}", u128::from_le_bytes(system::entropy())))
    }
}
