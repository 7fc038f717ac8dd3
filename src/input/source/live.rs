//! Listens to a live source: hands on its fixes, and says why when there are none.

use std::time::Duration;

use tracing::debug;

use super::baud::BaudSearch;
use super::port::{CHUNK_BYTES, Port};
use super::{GnssConfig, Outlet, Reading, Source};
use crate::input::nmea::{Cause, Decoder, Tally};
use crate::support::system::{self, Stopwatch};

/// How much input it takes to say why it gives no fix, and how often the tally goes out.
const REVIEW: Duration = Duration::from_secs(2);
/// No shorter silence is worth a word, whatever `max-age` says.
const MIN_PATIENCE: Duration = Duration::from_secs(5);
/// The first look at a silent source only says so; later ones come at ever longer intervals.
const LOOK_FACTOR: u32 = 3;
const LONGEST_LOOK: Duration = Duration::from_secs(300);

/// What outlives one opening of the source.
pub(super) struct Live {
    clock: Stopwatch,
    decoder: Decoder,
    search: BaudSearch,
    is_gpsd: bool,
    /// How long a source may go without a byte, or without a fix.
    patience: Duration,
    /// When to look at a silent source, and how many looks this silence has had.
    next_look: Option<Duration>,
    looks: u32,
    last_fix: Option<Duration>,
    /// When the input under review began, and the tally then.
    review: (Duration, Tally),
}

impl Live {
    pub fn new(config: &GnssConfig) -> Self {
        Self {
            clock: Stopwatch::start(),
            decoder: Decoder::with(config.options()),
            search: BaudSearch::new(config.baud),
            is_gpsd: matches!(config.source, Source::Gpsd(..)),
            patience: config.max_age.max(MIN_PATIENCE),
            next_look: None,
            looks: 0,
            last_fix: None,
            review: Default::default(),
        }
    }

    pub fn baud(&self) -> u32 {
        self.search.rate()
    }

    pub fn tally(&self) -> &Tally {
        self.decoder.tally()
    }

    /// Reads until the port must be opened again, and says why.
    pub async fn listen(&mut self, mut port: Port, outlet: &mut Outlet) -> String {
        let mut chunk = [0; CHUNK_BYTES];
        self.review = (self.clock.elapsed(), self.tally().clone());
        self.last_fix = None;
        self.schedule_look();
        let what = loop {
            let deadline = self.decoder.deadline().or(self.next_look);
            // Bytes first: a busy machine must not take its own delay for the source's silence.
            tokio::select! {
                biased;
                read = port.read(&mut chunk) => match read {
                    Ok(0) => break "has ended".into(),
                    Ok(length) => self.hear(&chunk[..length], &mut port, outlet).await,
                    Err(error) => break format!("is gone: {error}"),
                },
                () = self.clock.sleep_until(deadline) => {
                    if self.decoder.deadline().is_some() {
                        self.hand_on(self.clock.elapsed(), outlet).await;
                    } else if self.look(&port, outlet).await {
                        break "is silent".into();
                    }
                }
            }
        };
        self.decoder.hang_up();
        self.hand_on(self.clock.elapsed(), outlet).await;
        self.problem(&what, outlet)
    }

    async fn hear(&mut self, bytes: &[u8], port: &mut Port, outlet: &mut Outlet) {
        let now = self.clock.elapsed();
        let sentences = self.tally().sentences;
        if self.review.1.bytes == self.tally().bytes {
            self.review.0 = now;
        }
        self.decoder.set_clock(system::time());
        self.decoder.push(now, bytes);
        let has_sentence = self.tally().sentences > sentences;
        // A greeting, such as gpsd's on each connection, does not make the looks frequent again.
        if has_sentence {
            self.looks = 0;
        }
        self.schedule_look();
        if let Some(baud) = self.search.hear(now, has_sentence)
            && let Err(error) = port.set_baud(baud)
        {
            debug!("{} cannot do {baud} baud: {error}", outlet.name);
        }
        self.hand_on(now, outlet).await;
        if now - self.review.0 >= REVIEW {
            self.conclude_review(now, outlet).await;
        }
    }

    async fn hand_on(&mut self, now: Duration, outlet: &mut Outlet) {
        while let Some(fix) = self.decoder.poll_fix(now) {
            debug!(?fix);
            if self.last_fix.replace(now).is_none() || outlet.health.problem.is_some() {
                outlet.report(None, self.decoder.tally()).await;
            }
            outlet.send(Reading::Live(fix)).await;
        }
        if self.last_fix == Some(now) {
            outlet.report(None, self.decoder.tally()).await;
        }
    }

    async fn conclude_review(&mut self, now: Duration, outlet: &mut Outlet) {
        let is_fresh = self.last_fix.is_some_and(|last_fix| now - last_fix < self.patience);
        let cause = self.cause().filter(|_| !is_fresh);
        let problem = cause.map(|cause| format!("no fix from {}: {cause}", outlet.name));
        outlet.report(problem, self.decoder.tally()).await;
        self.review = (now, self.tally().clone());
    }

    /// Says that the source is silent, and whether to open it again.
    async fn look(&mut self, port: &Port, outlet: &mut Outlet) -> bool {
        let problem = self.problem("is silent", outlet);
        outlet.report(Some(problem), self.decoder.tally()).await;
        let should_reopen = port.is_replaced() || (self.looks > 0 && port.may_be_stuck());
        self.looks += 1;
        self.schedule_look();
        self.next_look.take_if(|_| !port.can_be_reopened());
        if should_reopen {
            self.search.hear_nothing();
        }
        should_reopen
    }

    fn schedule_look(&mut self) {
        let interval = self.patience.saturating_mul(LOOK_FACTOR.saturating_pow(self.looks));
        let interval = interval.min(LONGEST_LOOK.max(self.patience));
        self.next_look = Some(self.clock.elapsed().saturating_add(interval));
    }

    /// Why the input under review gave no fix, if there was any.
    fn cause(&self) -> Option<String> {
        match self.tally().cause_since(&self.review.1)? {
            Cause::Empty => None,
            Cause::NotNmea if self.is_gpsd => Some("gpsd hears no receiver".into()),
            cause => Some(cause.to_string()),
        }
    }

    /// What became of the source, and what was wrong with the last that it sent.
    fn problem(&self, what: &str, outlet: &Outlet) -> String {
        match self.cause().filter(|_| self.last_fix.is_none()) {
            Some(cause) => format!("{} {what}, and gave no fix: {cause}", outlet.name),
            None => format!("{} {what}", outlet.name),
        }
    }
}
