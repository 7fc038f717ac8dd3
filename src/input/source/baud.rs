//! Finds a serial receiver's baud rate by listening. Nothing is ever written to the receiver.

use std::time::Duration;

/// The commonest first.
const RATES: [u32; 9] = [9600, 4800, 115_200, 38_400, 57_600, 19_200, 230_400, 460_800, 921_600];
/// Long enough for a whole sentence of a receiver that speaks once a second.
const TRIAL: Duration = Duration::from_millis(1500);
/// A rate that has worked is not given up for a burst of binary messages.
const TRIAL_ONCE_FOUND: Duration = Duration::from_secs(15);

/// The search tries the next rate only after unreadable bytes, so a silent line costs no wake-ups.
#[derive(Debug, Default)]
pub(super) struct BaudSearch {
    fixed: Option<u32>,
    index: usize,
    is_found: bool,
    noise_since: Option<Duration>,
}

impl BaudSearch {
    pub fn new(fixed: Option<u32>) -> Self {
        Self { fixed, ..Self::default() }
    }

    pub fn rate(&self) -> u32 {
        self.fixed.unwrap_or(RATES[self.index])
    }

    pub fn is_searching(&self) -> bool {
        self.fixed.is_none() && !self.is_found
    }

    /// Bytes came, with or without a sentence in them. Returns the rate to change to.
    pub fn handle_bytes(&mut self, now: Duration, has_sentence: bool) -> Option<u32> {
        if has_sentence {
            (self.is_found, self.noise_since) = (true, None);
            return None;
        }
        let trial = if self.is_found { TRIAL_ONCE_FOUND } else { TRIAL };
        let is_over = now - *self.noise_since.get_or_insert(now) >= trial;
        (is_over && self.fixed.is_none()).then(|| self.advance())
    }

    /// The port is reopened for its silence. Some adapters pass on nothing at a wrong rate.
    pub fn handle_silence(&mut self) {
        self.noise_since = None;
        if !self.is_found {
            self.advance();
        }
    }

    fn advance(&mut self) -> u32 {
        (self.index, self.is_found, self.noise_since) =
            ((self.index + 1) % RATES.len(), false, None);
        self.rate()
    }
}
