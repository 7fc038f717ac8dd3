//! Finds the new sentences in what ModemManager holds of NMEA.

/// The property is no stream. It holds the last sentence of each kind, in any order and for good,
/// and is signalled whole as each one changes. This gives each epoch once.
pub(super) struct SentenceCache {
    /// Whether `given` has had what ModemManager held before, which is of unknown age.
    knows_old: bool,
    given: String,
    latest: String,
    /// The text of the last signal.
    signalled: Option<String>,
    /// What `GetLocation` gave. It waits, as older signals may still be on their way.
    answer: Option<String>,
}

impl SentenceCache {
    /// Without `old`, the first text that comes is taken for old.
    pub fn new(old: Option<&str>) -> Self {
        let (knows_old, old) = (old.is_some(), old.unwrap_or_default());
        Self { knows_old, given: old.into(), latest: old.into(), signalled: None, answer: None }
    }

    /// Takes the text of a signal. A change of cell repeats the text of the signal before it, which
    /// may be hours older than what `GetLocation` gives. So only a text that has changed is news.
    pub fn is_news(&mut self, text: &str) -> bool {
        self.note_old(text);
        let has_changed = |last: &String| text.lines().any(|line| !has_line(last, line));
        let is_news = self.signalled.as_ref().is_some_and(has_changed);
        if is_news || self.signalled.is_none() {
            self.signalled = Some(text.into());
        }
        is_news
    }

    pub fn note_answer(&mut self, text: Option<&str>) {
        let Some(text) = text else { return };
        self.note_old(text);
        self.answer = (!text.is_empty() && text != self.latest).then(|| text.into());
    }

    fn note_old(&mut self, text: &str) {
        if !std::mem::replace(&mut self.knows_old, true) {
            (self.given, self.latest) = (text.into(), text.into());
        }
    }

    /// Returns the epoch before, if this text overwrites a part of it.
    pub fn update(&mut self, text: &str) -> Option<String> {
        self.answer = None;
        let is_overwritten = self.timed_news().any(|line| !has_line(text, line));
        let epoch = if is_overwritten { self.take() } else { None };
        text.clone_into(&mut self.latest);
        epoch
    }

    pub fn has_news(&self) -> bool {
        self.given != self.latest || self.answer.is_some()
    }

    /// The new sentences that have a time, oldest first. The other new ones follow, and GSA
    /// in any case, as it is often the same from one epoch to the next.
    pub fn take(&mut self) -> Option<String> {
        if let Some(answer) = self.answer.take() {
            self.latest = answer;
        }
        let mut lines: Vec<_> = self.timed_news().collect();
        lines.sort_by_key(|line| time_of(line));
        let is_epoch = !lines.is_empty();
        let untimed = self.latest.lines().filter(|line| time_of(line).is_none());
        let is_repeated = |line: &str| is_epoch && line.get(3..6) == Some("GSA");
        lines.extend(untimed.filter(|line| is_repeated(line) || !has_line(&self.given, line)));
        let text: String = lines.into_iter().flat_map(|line| [line, "\r\n"]).collect();
        self.given.clone_from(&self.latest);
        (!text.is_empty()).then_some(text)
    }

    fn timed_news(&self) -> impl Iterator<Item = &str> {
        self.latest.lines().filter(|line| time_of(line).is_some() && !has_line(&self.given, line))
    }
}

fn has_line(text: &str, line: &str) -> bool {
    text.lines().any(|it| it == line)
}

/// The time field, for the kinds of sentence that have one.
fn time_of(sentence: &str) -> Option<&str> {
    let field = match sentence.get(3..6)? {
        "RMC" | "GGA" | "GNS" | "GST" | "GBS" | "ZDA" => 1,
        "GLL" => 5,
        _ => return None,
    };
    sentence.split(',').nth(field)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_there_before_is_never_given() {
        let mut cache = SentenceCache::new(Some("$GPRMC,01\r\n$GPGGA,01\r\n$GPVTG,N"));
        assert_eq!(
            (cache.update("$GPVTG,N\r\n$GPGGA,01\r\n$GPRMC,01"), cache.take()),
            (None, None)
        );
        assert_eq!(cache.update("$GPRMC,01\r\n$GPGGA,09\r\n$GPVTG,N"), None);
        assert_eq!(cache.take().unwrap(), "$GPGGA,09\r\n");
        assert!(!cache.has_news());
    }

    #[test]
    fn epochs_without_a_pause_are_each_given_once_with_their_unchanged_gsa() {
        let mut cache = SentenceCache::new(Some(""));
        let mut stream = String::new();
        for (gga, rmc) in [(1, 1), (2, 1), (2, 2), (3, 3)] {
            stream.extend(cache.update(&format!("$GPGSA,A\n$GPGGA,0{gga}\n$GPRMC,0{rmc}\n")));
        }
        stream.extend(cache.take());
        let epoch = |n| format!("$GPGGA,0{n}\r\n$GPRMC,0{n}\r\n$GPGSA,A\r\n");
        assert_eq!(stream, [1, 2, 3].map(epoch).concat());
    }

    /// What a signal with this text gives, once it is quiet again.
    fn signal(cache: &mut SentenceCache, text: &str) -> Option<String> {
        if cache.is_news(text) {
            assert_eq!(cache.update(text), None);
        }
        cache.take()
    }

    #[test]
    fn a_signal_that_repeats_old_sentences_gives_none() {
        for old in [None, Some(""), Some("$GPGGA,05")] {
            let mut cache = SentenceCache::new(old);
            for text in ["$GPGGA,01", "$GPGGA,01", "", "$GPGGA,01"] {
                assert_eq!(signal(&mut cache, text), None, "{old:?}");
            }
            assert_eq!(signal(&mut cache, "$GPGGA,06").unwrap(), "$GPGGA,06\r\n");
            cache.note_answer(Some("$GPGGA,07"));
            assert_eq!(cache.take().unwrap(), "$GPGGA,07\r\n");
            assert_eq!(signal(&mut cache, "$GPGGA,06"), None, "{old:?}");
        }
    }

    #[test]
    fn an_answer_gives_way_to_signals_and_the_first_may_be_old() {
        let mut cache = SentenceCache::new(None);
        cache.note_answer(Some("$GPGGA,01"));
        assert_eq!(signal(&mut cache, "$GPGGA,01"), None);
        cache.note_answer(Some("$GPGGA,03"));
        let given = ["$GPGGA,02", "$GPGGA,03"].map(|text| signal(&mut cache, text).unwrap());
        assert_eq!(given, ["$GPGGA,02\r\n", "$GPGGA,03\r\n"]);
    }

    #[test]
    fn sentences_of_two_epochs_come_oldest_first() {
        let mut cache = SentenceCache::new(Some(""));
        cache.update("$GPGGA,02\r\n$GPGLL,,,,,01");
        assert_eq!(cache.take().unwrap(), "$GPGLL,,,,,01\r\n$GPGGA,02\r\n");
    }
}
