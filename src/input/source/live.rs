//! Listens to a live source: hands on its fixes, and says why when there are none.

use std::time::Duration;

use tracing::debug;

use super::baud::BaudSearch;
use super::playback::Log;
use super::port::{CHUNK_BYTES, Port};
use super::{GnssConfig, Outcome, Reading, ReadingSender, Source};
use crate::input::log::Format;
use crate::input::nmea::{Cause, Decoder, Tally};
use crate::support::system::{self, Stopwatch};

/// Input is judged over this period to say why it gives no fix. The tally is sent as often.
const DIAGNOSIS_PERIOD: Duration = Duration::from_secs(2);
/// A shorter silence is not reported, whatever `max-age` says.
const MIN_SILENCE: Duration = Duration::from_secs(5);
/// The first check of a silent source only reports it. Later ones may reopen it, and each waits
/// this many times longer.
const CHECK_GROWTH: u32 = 3;
const LONGEST_CHECK_INTERVAL: Duration = Duration::from_secs(300);

/// The state that is kept when the source is reopened.
pub(super) struct Live {
    clock: Stopwatch,
    decoder: Decoder,
    search: BaudSearch,
    is_gpsd: bool,
    is_stdin: bool,
    /// How long a source may go without a byte, or without a fix.
    max_silence: Duration,
    /// When to check a silent source next, and how many checks this silence has had.
    next_check: Option<Duration>,
    checks: u32,
    last_fix: Option<Duration>,
    /// When the current diagnosis period began, and the tally then.
    period_start: (Duration, Tally),
}

impl Live {
    pub fn new(config: &GnssConfig) -> Self {
        Self {
            clock: Stopwatch::start(),
            decoder: Decoder::with(config.options()),
            search: BaudSearch::new(config.baud),
            is_gpsd: matches!(config.source, Source::Gpsd(..)),
            is_stdin: config.source == Source::Stdin,
            max_silence: config.max_age.max(MIN_SILENCE),
            next_check: None,
            checks: 0,
            last_fix: None,
            period_start: Default::default(),
        }
    }

    pub fn baud(&self) -> u32 {
        self.search.rate()
    }

    pub fn tally(&self) -> &Tally {
        self.decoder.tally()
    }

    /// Reads until the port must be opened again, or turns out to hold a GPX file.
    pub async fn listen(&mut self, mut port: Port, sender: &mut ReadingSender) -> Outcome {
        let mut chunk = [0; CHUNK_BYTES];
        self.period_start = (self.clock.elapsed(), self.tally().clone());
        self.last_fix = None;
        self.schedule_check();
        let what = loop {
            let deadline = self.decoder.deadline().or(self.next_check);
            // Bytes first: a busy machine must not take its own delay for the source's silence.
            tokio::select! {
                biased;
                read = port.read(&mut chunk) => match read {
                    Ok(0) => break "has ended".into(),
                    Ok(length) if self.begins_gpx(&chunk[..length]) => {
                        return Outcome::Log(Log::Pipe(port.into_blocking(&chunk[..length])));
                    }
                    Ok(length) => self.handle_bytes(&chunk[..length], &mut port, sender).await,
                    Err(error) => break format!("is gone: {error}"),
                },
                () = self.clock.sleep_until(deadline) => {
                    if self.decoder.deadline().is_some() {
                        self.forward_fixes(self.clock.elapsed(), sender).await;
                    } else if self.check_silence(&port, sender).await {
                        break "is silent".into();
                    }
                }
            }
        };
        self.decoder.handle_disconnect();
        self.forward_fixes(self.clock.elapsed(), sender).await;
        Outcome::Problem(self.problem(&what, sender))
    }

    /// No receiver speaks GPX, so on standard input it is a log.
    fn begins_gpx(&self, bytes: &[u8]) -> bool {
        self.is_stdin && self.tally().bytes == 0 && Format::of(bytes) == Format::Gpx
    }

    async fn handle_bytes(&mut self, bytes: &[u8], port: &mut Port, sender: &mut ReadingSender) {
        let now = self.clock.elapsed();
        let sentences = self.tally().sentences;
        if self.period_start.1.bytes == self.tally().bytes {
            self.period_start.0 = now;
        }
        self.decoder.set_clock(system::time());
        self.decoder.push(now, bytes);
        let has_sentence = self.tally().sentences > sentences;
        // A greeting, such as gpsd's on each connection, does not make the checks frequent again.
        if has_sentence {
            self.checks = 0;
        }
        self.schedule_check();
        if let Some(baud) = self.search.handle_bytes(now, has_sentence)
            && let Err(error) = port.set_baud(baud)
        {
            debug!("{} cannot do {baud} baud: {error}", sender.name);
        }
        self.forward_fixes(now, sender).await;
        if now - self.period_start.0 >= DIAGNOSIS_PERIOD {
            self.diagnose(now, sender).await;
        }
    }

    async fn forward_fixes(&mut self, now: Duration, sender: &mut ReadingSender) {
        while let Some(fix) = self.decoder.poll_fix(now) {
            debug!(?fix);
            if self.last_fix.replace(now).is_none() || sender.health.problem.is_some() {
                sender.report(None, self.decoder.tally()).await;
            }
            sender.send(Reading::Live(fix)).await;
        }
        if self.last_fix == Some(now) {
            sender.report(None, self.decoder.tally()).await;
        }
    }

    async fn diagnose(&mut self, now: Duration, sender: &mut ReadingSender) {
        let is_fresh = self.last_fix.is_some_and(|last_fix| now - last_fix < self.max_silence);
        let cause = self.cause().filter(|_| !is_fresh);
        let problem = cause.map(|cause| format!("no fix from {}: {cause}", sender.name));
        sender.report(problem, self.decoder.tally()).await;
        self.period_start = (now, self.tally().clone());
    }

    /// Reports that the source is silent, and returns whether to reopen it.
    async fn check_silence(&mut self, port: &Port, sender: &mut ReadingSender) -> bool {
        let problem = self.problem(&port.describe_silence(), sender);
        sender.report(Some(problem), self.decoder.tally()).await;
        let should_reopen = port.is_replaced() || (self.checks > 0 && port.may_be_stuck());
        // Some adapters pass on nothing at a wrong rate, so the search must not slow down.
        let is_searching = port.has_baud_rate() && self.search.is_searching();
        self.checks = if is_searching { 1 } else { self.checks + 1 };
        self.schedule_check();
        self.next_check.take_if(|_| !port.is_worth_checking());
        if should_reopen {
            self.search.handle_silence();
        }
        should_reopen
    }

    fn schedule_check(&mut self) {
        let interval = self.max_silence.saturating_mul(CHECK_GROWTH.saturating_pow(self.checks));
        let interval = interval.min(LONGEST_CHECK_INTERVAL.max(self.max_silence));
        self.next_check = Some(self.clock.elapsed().saturating_add(interval));
    }

    /// Why the input of this diagnosis period gave no fix, if there was any input.
    fn cause(&self) -> Option<String> {
        match self.tally().cause_since(&self.period_start.1)? {
            Cause::Empty => None,
            Cause::NotNmea if self.is_gpsd => Some("gpsd hears no receiver".into()),
            cause => Some(cause.to_string()),
        }
    }

    /// What became of the source, and what was wrong with the last that it sent.
    fn problem(&self, what: &str, sender: &ReadingSender) -> String {
        match self.cause().filter(|_| self.last_fix.is_none()) {
            Some(cause) => format!("{} {what}, and gave no fix: {cause}", sender.name),
            None => format!("{} {what}", sender.name),
        }
    }
}
