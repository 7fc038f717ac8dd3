//! What was read, what was skipped, and what that says about a source that gives no fix.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Tally {
    pub bytes: u64,
    /// Those that fixes are made of, sound or not, and any other with a right checksum.
    pub sentences: u64,
    pub fixes: u64,
    pub void_epochs: u64,
    pub undated_epochs: u64,
    pub wrong_checksums: u64,
    pub missing_checksums: u64,
    pub cut_short: u64,
    pub corrupt: u64,
    /// Sentences that should have a position's time of day, and have none.
    pub untimed: u64,
    /// Sentences that came after a later epoch had begun.
    pub late: u64,
    /// Sentences whose time disagrees with RMC's and GGA's.
    pub disagreeing: u64,
    /// Sentences with a position whose epoch already had one of their kind.
    pub repeated: u64,
    /// Epochs whose time jumped and came straight back.
    pub time_glitches: u64,
    /// Sentences with a position from a receiver that is not the one followed.
    pub second_receiver: u64,
    pub binary_bytes: u64,
    pub time_jumps: u64,
    /// All points of a GPX file.
    pub points: u64,
    pub untimed_points: u64,
    /// Points with the time of the fix before them.
    pub repeated_points: u64,
    /// Waypoints beside a route or a track, and route points beside a track.
    pub unused_points: u64,
}

/// The likely reason why input gives no fix.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(crate) enum Cause {
    #[error("it is empty")]
    Empty,
    #[error("it is not NMEA 0183: no line has a sentence such as $GPRMC or $GNGGA")]
    NotNmea,
    #[error(
        "it is binary noise and not NMEA 0183: the baud rate is wrong, or the receiver speaks a \
         binary protocol"
    )]
    Noise,
    #[error(
        "its checksums are wrong; --ignore-checksums (gnss.ignore-checksums) reads it all the same"
    )]
    WrongChecksums,
    #[error(
        "it has positions but no date, which only RMC and ZDA carry; give one with --date \
         YYYY-MM-DD (gnss.date)"
    )]
    NoDate,
    #[error(
        "it has positions but no date, and wrong checksums; give a date with --date YYYY-MM-DD \
         (gnss.date), or read all sentences with --ignore-checksums (gnss.ignore-checksums)"
    )]
    NoSoundDate,
    #[error("its sentences are corrupt or cut short")]
    Corrupt,
    #[error("the receiver says that it has none: its antenna may not see the sky")]
    Void,
    #[error("the receiver's time stands still: it repeats one epoch, and may need a reset")]
    Frozen,
    #[error("it has no sentence with a position: RMC, GGA, GNS or GLL")]
    NoPositions,
    #[error(
        "it is not NMEA 0183 or GPX: no line has a sentence such as $GPRMC or $GNGGA, and it does \
         not begin with <gpx>"
    )]
    UnknownFormat,
    #[error("it is GPX without a track, a route or a waypoint")]
    NoPoints,
    #[error("it has only waypoints without times, which are places and no track or route")]
    OnlyWaypoints,
    #[error(
        "its points have no times; give a speed to travel along them, as in --track-speed-kmh 50 \
         (track-speed-kmh in a scenario, gnss.track-speed-kmh in a configuration)"
    )]
    NoTimes,
}

impl Tally {
    /// Why there has been no fix since the count stood at `earlier`, or `None` if there has.
    pub fn cause_since(&self, earlier: &Self) -> Option<Cause> {
        let new = |count: fn(&Self) -> u64| count(self) - count(earlier);
        if new(|it| it.fixes) > 0 {
            return None;
        }
        let (bytes, wrong) = (new(|it| it.bytes), new(|it| it.wrong_checksums));
        let void = new(|it| it.void_epochs + it.untimed);
        let damaged = new(|it| it.corrupt + it.cut_short + it.missing_checksums);
        Some(match new(|it| it.sentences) {
            _ if new(|it| it.undated_epochs) > 0 && wrong > 0 => Cause::NoSoundDate,
            _ if new(|it| it.undated_epochs) > 0 => Cause::NoDate,
            _ if wrong > void.max(damaged) => Cause::WrongChecksums,
            _ if void == 0 && new(|it| it.repeated) > damaged => Cause::Frozen,
            _ if damaged > void => Cause::Corrupt,
            _ if void > 0 => Cause::Void,
            0 if bytes == 0 => Cause::Empty,
            0 if new(|it| it.binary_bytes) > bytes / 4 => Cause::Noise,
            0 => Cause::NotNmea,
            _ => Cause::NoPositions,
        })
    }

    pub fn has_skipped(&self) -> bool {
        self.skipped().next().is_some()
    }

    /// How many of what were skipped, and why.
    fn skipped(&self) -> impl Iterator<Item = (u64, &'static str, &'static str)> {
        let kinds = [
            (self.void_epochs, "epoch", "without a fix"),
            (self.undated_epochs, "epoch", "without a date"),
            (self.time_glitches, "epoch", "with a glitch in time"),
            (self.disagreeing, "sentence", "at odds with the time of RMC and GGA"),
            (self.second_receiver, "sentence", "of a second receiver"),
            (self.wrong_checksums, "sentence", "with a wrong checksum"),
            (self.missing_checksums, "sentence", "without a checksum"),
            (self.cut_short, "sentence", "cut short"),
            (self.corrupt, "sentence", "with a corrupt field"),
            (self.untimed, "sentence", "without a time"),
            (self.late, "sentence", "behind a later epoch"),
            (self.untimed_points, "point", "without a time"),
            (self.repeated_points, "point", "with a repeated time"),
            (self.unused_points, "point", "beside the track"),
            (self.binary_bytes, "byte", "of binary data"),
        ];
        kinds.into_iter().filter(|(count, ..)| *count > 0)
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |count, ending| if count == 1 { "" } else { ending };
        let fixes = self.fixes;
        let (read, noun) =
            if self.points > 0 { (self.points, "point") } else { (self.sentences, "sentence") };
        write!(f, "{fixes} fix{} from ", plural(fixes, "es"))?;
        write!(f, "{read} {noun}{}; skipped", plural(read, "s"))?;
        let mut separator = "";
        for (count, noun, reason) in self.skipped() {
            write!(f, "{separator} {count} {noun}{} {reason}", plural(count, "s"))?;
            separator = ",";
        }
        if separator.is_empty() {
            f.write_str(" nothing")?;
        }
        match self.time_jumps {
            0 => Ok(()),
            jumps => write!(f, "; {jumps} jump{} in time", plural(jumps, "s")),
        }
    }
}
