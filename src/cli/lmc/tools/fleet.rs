//! `lmc fleet`.

use std::fs;
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};

use super::replay::{Outage, outage};
use super::{Failure, time};
use crate::cli::warn;
use crate::input::gpx::TrackSpeed;
use crate::server::driver;
use crate::support::net;
use crate::support::words::count;
use crate::tools::fleet::{self, DeviceConfigs, FleetError, Plan, Progress, Summary, generated};
use crate::tools::sim::Scenario;

const USUAL_PORT: u16 = 8480;
/// Clap turns `{n}` into a line break, unless something parts it, as this reset of the style does.
const CONFIG_HELP: &str =
    "A configuration of `lmc run` in which {\x1b[0mn} stands for each device's number, from 1";

/// Simulate many devices against a server, and count what is lost
///
/// Without --config the fleet brings its own lms. For a server of your own, write the files with
/// --init, adapt them, and pass --config.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// An NMEA 0183 log or a GPX file for the devices to drive along [default: a synthetic drive]
    #[arg(id = "nmea", value_name = "LOG", conflicts_with = "config")]
    log: Option<PathBuf>,
    /// Travel along a GPX track or route at this many km/h, for one that has no times
    #[arg(long, value_name = "KMH", requires = "nmea", conflicts_with = "config")]
    track_speed_kmh: Option<TrackSpeed>,
    /// How many devices
    #[arg(long, value_name = "COUNT", default_value_t = 10, value_parser = value_parser!(u32).range(1..=20_000))]
    devices: u32,
    #[arg(long, short, value_name = "FILE", help = CONFIG_HELP)]
    config: Option<PathBuf>,
    /// Only write that configuration, a matching one for lms, and the tokens to this folder
    #[arg(long, value_name = "DIR", conflicts_with_all = ["config", "Run"])]
    init: Option<PathBuf>,
    /// Give the devices no callbacks, as behind NAT, so that they poll
    #[arg(long, conflicts_with = "config")]
    no_callbacks: bool,
    #[command(flatten)]
    run: Run,
}

#[derive(clap::Args)]
struct Run {
    /// How long the devices drive
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    duration: Duration,
    /// Take all devices off network together; as in 5s..20s, or 5s.. for good
    #[arg(long, value_name = "FROM..TO", value_parser = outage)]
    drop: Vec<Outage>,
    /// Have a device raise an alert, and end its emergency; as in 8s..12s, or 8s.. for good
    ///
    /// The first one given is device 1's, the second device 2's, and so on.
    #[arg(long, value_name = "FROM..TO", value_parser = outage)]
    emergency: Vec<Outage>,
    /// How many outages each device has on its own
    #[arg(long, value_name = "COUNT", default_value_t = 0, value_parser = value_parser!(u32).range(..=1000))]
    outages: u32,
    /// What those outages and the places in the log are drawn from
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// After the drive, give up on a server that takes no report for this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    patience: Duration,
    /// Print the summary as one JSON object
    #[arg(long)]
    json: bool,
}

/// A bare number is seconds.
fn duration(text: &str) -> Result<Duration, String> {
    Scenario::check_time(time::duration(text)?, text)
}

impl Run {
    fn warnings(&self) -> impl Iterator<Item = String> {
        let drops = self.drop.iter().map(|it| self.warning("--drop", it, "the link stays down"));
        let emergencies =
            self.emergency.iter().map(|it| self.warning("--emergency", it, "it stays on"));
        drops.chain(emergencies).flatten()
    }

    fn warning(
        &self,
        flag: &str,
        &Outage { from, to }: &Outage,
        if_endless: &str,
    ) -> Option<String> {
        let text = humantime::format_duration;
        let past_the_end = format!("past the end of the drive, at {}", text(self.duration));
        if from >= self.duration {
            let advice = "so it never happens; give a longer --duration";
            return Some(format!("{flag} at {} is {past_the_end}, {advice}", text(from)));
        }
        let to = text(to.filter(|to| *to > self.duration)?);
        Some(format!("the end of {flag} at {to} is {past_the_end}, so {if_endless}"))
    }
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    if let Some(folder) = &args.init {
        return init(&args, folder);
    }
    args.run.warnings().for_each(warn);
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let summary = runtime.block_on(async {
        match &args.config {
            Some(config) => simulate(&args, config).await,
            None => simulate_with_server(&args).await,
        }
    });
    // The fleet's own server runs until the process ends, and would panic without the runtime's timers.
    std::mem::forget(runtime);
    let summary = summary?;
    summary.warning().into_iter().for_each(warn);
    let printed = match args.run.json {
        true => writeln!(io::stdout(), "{}", serde_json::json!(summary)),
        false => write!(io::stdout(), "{summary}"),
    };
    summary.failure().map_or(Ok(()), |reason| Err(Failure::Failed(reason)))?;
    Ok(printed?)
}

fn init(args: &Args, folder: &Path) -> Result<(), Failure> {
    write_files(args, folder, USUAL_PORT)?;
    let [server, agents] = [generated::SERVER, generated::AGENTS].map(|name| folder.join(name));
    let (server, agents, devices) = (server.display(), agents.display(), args.devices);
    Ok(writeln!(
        io::stdout(),
        "Start the server, and then the fleet:\n\n    lms serve --config {server}\n    \
         lmc fleet --config {agents} --devices {devices} --drop 5s..20s"
    )?)
}

fn write_files(args: &Args, folder: &Path, port: u16) -> Result<(), Failure> {
    let find = |log: &Path| {
        fs::canonicalize(log)
            .map_err(|error| Failure::usage(format!("cannot open {}: {error}", log.display())))
    };
    let log = args.log.as_deref().map(find).transpose()?;
    generated::write(
        folder,
        args.devices,
        (Ipv4Addr::LOCALHOST, port).into(),
        log.as_deref(),
        args.track_speed_kmh,
        !args.no_callbacks,
    )
    .map_err(|error| Failure::failed(format!("cannot write to {}: {error}", folder.display())))
}

async fn simulate_with_server(args: &Args) -> Result<Summary, Failure> {
    let folder = tempfile::tempdir()?;
    let free_port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
    write_files(args, folder.path(), free_port)?;
    let config = driver::Config::load(&folder.path().join(generated::SERVER))?;
    let server = driver::run(config, driver::Trace::default());
    let agents = folder.path().join(generated::AGENTS);
    tokio::select! {
        // The server takes its port before a device can. After Ctrl-C it ends well, and first.
        biased;
        Err(error) = server => Err(Failure::failed(format!("the fleet's server: {error}"))),
        summary = simulate(args, &agents) => summary,
    }
}

async fn simulate(args: &Args, config: &Path) -> Result<Summary, Failure> {
    let Run { duration, ref drop, ref emergency, outages, seed, patience, .. } = args.run;
    let range = |it: &Outage| it.from..it.to.unwrap_or(Duration::MAX);
    let [drops, emergencies] = [drop, emergency].map(|all| all.iter().map(range).collect());
    let plan = Plan {
        duration,
        drops,
        outages,
        emergencies,
        patience,
        seed,
        has_own_server: args.config.is_none(),
    };
    let configs = DeviceConfigs::load(config, args.devices)?;
    // The bar draws only on a terminal.
    let style = ProgressStyle::with_template("{msg} {wide_bar} {elapsed}");
    let bar = ProgressBar::new(duration.as_secs()).with_style(style.expect("a sound template"));
    let show = |Progress { elapsed, created, acknowledged }| {
        bar.set_position(elapsed.as_secs());
        bar.set_message(format!("{acknowledged} of {} acknowledged", count(created, "report")));
    };
    let summary = fleet::run(configs, &plan, net::stop_signal()?, show).await;
    bar.finish_and_clear();
    summary.map_err(|error| match error {
        FleetError::Log(_) => Failure::usage(error),
        _ => Failure::failed(error),
    })
}
