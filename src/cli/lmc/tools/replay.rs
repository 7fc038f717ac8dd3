//! `lmc replay`.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::Failure;
use crate::cli::lmc::fixes::LogArgs;
use crate::cli::warn;
use crate::input::log::LogReader;
use crate::protocol::http::wire::ConfigurationDocument;
use crate::support::web::TileKeys;
use crate::tools::sim::{self, OutageKind, Replay, ReplayError, Scenario, junit};

/// The terminal shows this many lines of the timeline; report.html has them all.
const MAX_STORY_LINES: usize = 30;
/// A shorter replay shows no progress.
const QUIET_EPOCHS: usize = 2000;

/// Run agent and server on a log, in virtual time over a simulated link
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    input: LogArgs,
    /// The events and expectations, as TOML. The flags below add to it or override it
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    /// Take the link down, and tell the agent; as in 5m..20m or 5:00..20:00, or 5m.. for good
    #[arg(long, value_name = "FROM..TO", value_parser = outage)]
    drop: Vec<Outage>,
    /// Cut the link, and tell nobody
    #[arg(long, value_name = "FROM..TO", value_parser = outage)]
    blackhole: Vec<Outage>,
    /// The LocationConfiguration that the server hands out [default: every 10 s and 200 m]
    #[arg(long, value_name = "FILE")]
    reporting: Option<PathBuf>,
    /// The link's round trip [default: 200ms]
    #[arg(long, value_name = "TIME", value_parser = Scenario::parse_time)]
    rtt: Option<Duration>,
    /// The link's bit rate, each way [default: 256]
    #[arg(long, value_name = "RATE", value_parser = |text: &str| text.parse::<f64>().or(Err("must be a number")))]
    kbit_per_s: Option<f64>,
    /// What ids and jitter are drawn from [default: 1]
    #[arg(long)]
    seed: Option<u64>,
    #[command(flatten)]
    output: Output,
    /// Where report.html gets map tiles when its button is pressed, with {z}, {x} and {y} for the
    /// tile [default: OpenStreetMap]
    #[arg(long, value_name = "URL")]
    tile_url: Option<String>,
    /// Whose map that is, which the page shows [default: the URL's host]
    #[arg(long, value_name = "TEXT")]
    tile_credit: Option<String>,
    /// The deepest zoom level that it has tiles for [default: 19]
    #[arg(long, value_name = "LEVEL")]
    tile_max_zoom: Option<i64>,
}

#[derive(Default, clap::Args)]
pub(super) struct Output {
    /// Write report.html, track.geojson, wire.jsonl and summary.json to this folder
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Print the summary as one JSON object
    #[arg(long)]
    pub json: bool,
    /// Write the scenario's expectations as JUnit XML [default expectations: nothing lost or discarded]
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
}

#[derive(Clone, Copy)]
pub(super) struct Outage {
    pub from: Duration,
    pub to: Option<Duration>,
}

pub(super) fn outage(text: &str) -> Result<Outage, String> {
    let (from, to) = text.split_once("..").ok_or("expected FROM..TO, as in 5m..20m")?;
    let time = |text: &str| (!text.is_empty()).then(|| Scenario::parse_time(text)).transpose();
    let outage = Outage { from: time(from)?.unwrap_or_default(), to: time(to)? };
    if outage.to.is_some_and(|to| to <= outage.from) {
        Err("it must end after it begins".into())
    } else {
        Ok(outage)
    }
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let mut scenario =
        args.scenario.as_deref().map(Scenario::load).transpose()?.unwrap_or_default();
    if let Some(path) = args.scenario.as_ref().filter(|_| scenario.is_empty()) {
        warn(format!("{} has no events and no expectations", path.display()));
    }
    let setup = &mut scenario.setup;
    if let Some(path) = &args.reporting {
        setup.reporting = ConfigurationDocument::load(path)?;
    }
    setup.seed = args.seed.unwrap_or(setup.seed);
    setup
        .set_link(args.rtt, args.kbit_per_s)
        .map_err(|(key, why)| Failure::usage(format!("--{key} {why}")))?;
    let tiles =
        TileKeys { url: args.tile_url, credit: args.tile_credit, max_zoom: args.tile_max_zoom };
    scenario.tiles = (scenario.tiles.with(&tiles, true))
        .map_err(|(key, why)| Failure::usage(format!("--tile-{key}: {why}")))?;
    for (kind, flag, outages) in [
        (OutageKind::Drop, "--drop", args.drop),
        (OutageKind::Blackhole, "--blackhole", args.blackhole),
    ] {
        for Outage { from, to } in outages {
            scenario.schedule.add_outage(kind, flag, from, to);
        }
    }
    let name =
        |path: &Path| path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned();
    let title = match &args.scenario {
        Some(path) => format!("{} with {}", name(&args.input.log), name(path)),
        None => name(&args.input.log),
    };
    play(args.input.open(scenario.log)?, scenario, &args.output, &title)
}

pub(super) fn play(
    mut log: LogReader,
    mut scenario: Scenario,
    output: &Output,
    title: &str,
) -> Result<(), Failure> {
    if output.junit.is_some() {
        scenario.expect_no_loss_by_default();
    }
    let mut progress = None;
    let epochs = (0..).map_while(|count| {
        if count >= QUIET_EPOCHS && count % 256 == 0 {
            let (read, size) = log.progress();
            progress.get_or_insert_with(|| progress_bar(size)).set_position(read);
        }
        log.next()
    });
    let replay = sim::replay(epochs, scenario, output.out.as_deref(), title);
    progress.inspect(ProgressBar::finish_and_clear);
    let replay = replay.map_err(|error| match error {
        ReplayError::Log(error) => error.into(),
        other => Failure::failed(other),
    })?;
    if log.tally().has_skipped() {
        let _ = writeln!(io::stderr(), "{}", log.tally());
    }
    replay.warnings.iter().for_each(warn);
    if let Some(path) = &output.junit {
        fs::write(path, junit::render(title, &replay)?).map_err(|error| {
            Failure::failed(format!("cannot write {}: {error}", path.display()))
        })?;
    }
    let printed = print(&replay, output, title);
    let unmet = replay.checks.iter().filter(|check| !check.is_met);
    let unmet: Vec<_> = unmet.map(|check| &*check.finding).collect();
    if unmet.is_empty() { Ok(printed?) } else { Err(Failure::failed(unmet.join("; "))) }
}

/// The bar draws only on a terminal.
fn progress_bar(size: Option<u64>) -> ProgressBar {
    let template = if size.is_some() {
        "replaying {wide_bar} {percent}% {eta}"
    } else {
        "replaying {spinner} {bytes}"
    };
    let style = ProgressStyle::with_template(template).expect("a sound template");
    size.map_or_else(ProgressBar::no_length, ProgressBar::new).with_style(style)
}

fn print(replay: &Replay, output: &Output, title: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if output.json {
        return writeln!(out, "{}", serde_json::to_string(&replay.summary)?);
    }
    writeln!(out, "Replay of {title}, in virtual time\n")?;
    let story = &replay.timeline.story;
    for (index, moment) in story.iter().enumerate() {
        if index < MAX_STORY_LINES || index + 1 == story.len() {
            writeln!(out, "{:>8}  {}", sim::clock(moment.at), moment.text)?;
        } else if index == MAX_STORY_LINES {
            writeln!(out, "{:>8}  {} more", "…", story.len() - 1 - MAX_STORY_LINES)?;
        }
    }
    if !story.is_empty() {
        writeln!(out)?;
    }
    let gaps = replay.gaps.worst();
    for gap in &gaps {
        writeln!(out, "{}", gap.text)?;
    }
    if !gaps.is_empty() {
        writeln!(out)?;
    }
    for row in replay.summary.rows() {
        let value = row.value.map_or("-".into(), |value| value.to_string());
        writeln!(out, "{value:>8}  {:<13}  {}", row.label(), row.remark())?;
    }
    match &output.out {
        Some(folder) => writeln!(
            out,
            "\nThe track and the timeline are in {}",
            folder.join("report.html").display()
        ),
        None => Ok(()),
    }
}
