//! `lmc ask`.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Failure, block_on, time};
use crate::model::Timestamp;
use crate::protocol::http::wire::information::InformationRequest;
use crate::protocol::http::wire::request::RequestedHistory;
use crate::protocol::http::wire::{ConfigurationDocument, Target};
use crate::support::export::Format;
use crate::support::file::{FileError, TextFile};
use crate::support::json::{self, Invalid};
use crate::support::net::{ClientTls, ServerTls, TokenFile, is_loopback, peer_url};
use crate::tools::ask::{self, AskError, Endpoints, Output, Requester, configure, printable};

/// Ask a server where users are or were, as a dispatcher does
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
    /// How to print the answer
    #[arg(long, global = true, value_enum, default_value_t)]
    format: Style,
    /// The same as --format json
    #[arg(long, global = true, conflicts_with = "format")]
    json: bool,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    #[command(flatten)]
    Question(Question),
    /// Change what devices report, and when
    Configure(Configure),
    /// The alerts that nobody has acknowledged, newest first
    Alarms,
    /// Close alarms, in your name
    Acknowledge {
        /// As `lmc ask alarms` lists them
        #[arg(value_name = "ID", required = true)]
        ids: Vec<String>,
    },
}

#[derive(clap::Args)]
struct Configure {
    /// MC service IDs, such as sip:unit7@mcptt.example.org
    #[arg(value_name = "ID", required_unless_present = "group")]
    users: Vec<String>,
    /// The members of this group
    #[arg(long, value_name = "ID")]
    group: Vec<String>,
    /// The new LocationConfiguration, as JSON
    #[arg(long, value_name = "FILE")]
    reporting: PathBuf,
    /// Merge it into the configuration in force, and do not replace that
    #[arg(long)]
    update: bool,
}

#[derive(clap::Subcommand)]
enum Question {
    /// The last known location
    Location {
        #[command(flatten)]
        whom: Whom,
        /// Ask the device, and not just the server
        #[arg(long)]
        refresh: bool,
        #[command(flatten)]
        wait: Wait,
    },
    /// How many reports a device has stored, and from when
    Status {
        #[command(flatten)]
        whom: Whom,
        #[command(flatten)]
        wait: Wait,
    },
    /// Past reports, newest first. Ctrl-C cancels
    History {
        #[command(flatten)]
        whom: Whom,
        #[command(flatten)]
        filter: Filter,
        #[command(flatten)]
        wait: Wait,
    },
    /// Each new report, until Ctrl-C
    Watch {
        #[command(flatten)]
        whom: Whom,
        /// Stop after this long
        #[arg(long = "for", value_name = "DURATION", value_parser = time::duration)]
        duration: Option<Duration>,
    },
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
enum Style {
    #[default]
    Table,
    /// A JSON object a line
    Json,
    /// A track for each device, oldest point first
    Gpx,
    Geojson,
    Csv,
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
struct Whom {
    /// MC service IDs, such as sip:unit7@mcptt.example.org
    #[arg(value_name = "ID")]
    users: Vec<String>,
    /// Whoever has this functional alias active
    #[arg(long, value_name = "ID")]
    alias: Vec<String>,
    /// The members of this group
    #[arg(long, value_name = "ID")]
    group: Vec<String>,
}

#[derive(clap::Args)]
struct Wait {
    /// After this long with no news, cancel at the device and print what the server holds
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = time::duration)]
    timeout: Duration,
}

#[derive(clap::Args)]
struct Filter {
    /// From this time on: 2026-03-01 or 2026-03-01T12:00:00Z, in UTC; or how long ago, such as 20m
    #[arg(long, value_name = "TIME", value_parser = time::start)]
    start: Option<Timestamp>,
    /// Up to and including this time, or this whole day
    #[arg(long, value_name = "TIME", value_parser = time::end)]
    end: Option<Timestamp>,
    /// Only the newest N of each device
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    newest: Option<u64>,
    /// Only reports with this trigger id, such as emergency-alert
    #[arg(long, value_name = "ID")]
    trigger: Vec<String>,
    /// Only reports that match this TriggeringCriteria, such as '{"periodicReport":{}}'
    #[arg(long, value_name = "JSON", value_parser = criteria)]
    criteria: Option<Value>,
    /// The least time between pages, such as 2s
    #[arg(long, value_name = "DURATION", value_parser = time::seconds_rounded_up)]
    min_interval: Option<u32>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Reaching the server")]
struct ServerArgs {
    /// The server's address
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "LMC_API_ROOT",
        default_value = "http://127.0.0.1:8480"
    )]
    api_root: String,
    /// Holds the requester's Bearer token [required]
    #[arg(long, global = true, value_name = "FILE", env = "LMC_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// Trust only this authority
    #[arg(long, global = true, value_name = "FILE", env = "LMC_CA_FILE")]
    ca_file: Option<PathBuf>,
    /// A client certificate
    #[arg(long, global = true, value_name = "FILE", requires = "key_file")]
    cert_file: Option<PathBuf>,
    /// Its key
    #[arg(long, global = true, value_name = "FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
    /// Fetch notifications by long poll, and open no port [default: if the server cannot call this machine]
    #[arg(long, global = true, conflicts_with_all = ["listen", "advertise", "listen_cert_file"])]
    poll: bool,
    /// Where to take notifications [default: a free port on the address that faces the server]
    #[arg(long, global = true, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
    /// That place as the server sees it, if that differs
    #[arg(long, global = true, value_name = "URL")]
    advertise: Option<String>,
    /// A certificate for taking notifications over TLS
    #[arg(long, global = true, value_name = "FILE", requires = "listen_key_file")]
    listen_cert_file: Option<PathBuf>,
    /// Its key
    #[arg(long, global = true, value_name = "FILE", requires = "listen_cert_file")]
    listen_key_file: Option<PathBuf>,
    /// Allow HTTP without TLS off loopback
    #[arg(long, global = true)]
    allow_plain_http: bool,
}

fn criteria(text: &str) -> Result<Value, Invalid> {
    let criteria = json::decode(text.as_bytes())?;
    RequestedHistory::check_own_criteria(&criteria, &[]).map(|()| criteria)
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let style = if args.json { Style::Json } else { args.format };
    match args.action {
        Action::Question(question) => ask(question, style, args.server),
        Action::Configure(change) => change.send(style, args.server),
        Action::Alarms => {
            let endpoints = args.server.endpoints(false)?;
            block_on(async {
                Ok(ask::print_alarms(&ask::alarms(&endpoints).await?, style.format())?)
            })
        }
        Action::Acknowledge { ids } => acknowledge(&ids, style, args.server),
    }
}

fn acknowledge(ids: &[String], style: Style, server: ServerArgs) -> Result<(), Failure> {
    let endpoints = server.endpoints(false)?;
    block_on(async {
        for id in ids {
            let done = ask::acknowledge(&endpoints, id).await?;
            let (by, at) = (done.acknowledged_by, done.acknowledged_at);
            let line = match style {
                Style::Json => {
                    json!({ "id": id, "acknowledged_by": by, "acknowledged_at": at }).to_string()
                }
                _ => format!("alarm {id}: acknowledged by {} at {at}", printable(&by)),
            };
            writeln!(io::stdout(), "{line}")?;
        }
        Ok(())
    })
}

impl Style {
    /// `None` for a table.
    fn format(self) -> Option<Format> {
        match self {
            Self::Table => None,
            Self::Json => Some(Format::Json),
            Self::Gpx => Some(Format::Gpx),
            Self::Geojson => Some(Format::Geojson),
            Self::Csv => Some(Format::Csv),
        }
    }
}

impl Configure {
    fn send(self, style: Style, server: ServerArgs) -> Result<(), Failure> {
        let document = ConfigurationDocument::load(&self.reporting)?;
        let endpoints = server.endpoints(false)?;
        let users = self.users.iter().map(|id| (id, Target::User(id.clone())));
        let groups = self.group.iter().map(|id| (id, Target::Group(id.clone())));
        block_on(async {
            for (id, target) in users.chain(groups) {
                let warn = |warning: &str| _ = writeln!(io::stderr(), "warning: {warning}");
                configure(&endpoints, &document, self.update, &target, warn).await?;
                let line = match style {
                    Style::Json => json!({ "configured": id }).to_string(),
                    _ => format!("{id}: the server has the configuration, and passes it on"),
                };
                writeln!(io::stdout(), "{line}")?;
            }
            Ok(())
        })
    }
}

fn ask(question: Question, style: Style, server: ServerArgs) -> Result<(), Failure> {
    let asked = question.information_request()?;
    let endpoints = server.endpoints(true)?;
    let mut output = question.output(style)?;
    let result = block_on(async {
        let requester = Requester::start(endpoints)?;
        let pace = asked.history.as_ref().map_or(Duration::ZERO, RequestedHistory::pace);
        Ok(match question {
            Question::Watch { duration, .. } => requester.watch(asked, duration, &mut output).await,
            Question::Location { wait, .. }
            | Question::Status { wait, .. }
            | Question::History { wait, .. } => {
                requester.request(asked, wait.timeout.saturating_add(pace), &mut output).await
            }
        }?)
    });
    let finished = output.finish(result.is_ok());
    result.and(finished.map_err(Failure::from))
}

impl From<AskError> for Failure {
    fn from(error: AskError) -> Self {
        match error {
            AskError::Output(error) => error.into(),
            AskError::Failed(reason) => Self::Failed(reason),
        }
    }
}

impl Question {
    fn information_request(&self) -> Result<InformationRequest, Failure> {
        let (Self::Location { whom, .. }
        | Self::Status { whom, .. }
        | Self::History { whom, .. }
        | Self::Watch { whom, .. }) = self;
        let mut asked = InformationRequest {
            users: whom.users.clone(),
            aliases: whom.alias.clone(),
            groups: whom.group.clone(),
            refresh: matches!(self, Self::Location { refresh: true, .. }),
            status: matches!(self, Self::Status { .. }).then_some(true),
            ..InformationRequest::default()
        };
        if let Self::History { filter, .. } = self {
            if let Some((start, end)) = filter.start.zip(filter.end).filter(|(from, to)| from > to)
            {
                return Err(Failure::usage(format!("--start, {start}, is after --end, {end}")));
            }
            let history = RequestedHistory {
                number_of_reports: filter.newest,
                start_time: filter.start,
                end_time: filter.end,
                trigger_criteria: filter.criteria.clone(),
                minimum_interval_length: filter.min_interval,
            };
            history.filter(&filter.trigger).map_err(Failure::usage)?;
            (asked.history, asked.ext.trigger_ids) = (Some(history), filter.trigger.clone());
        }
        Ok(asked)
    }

    fn output(&self, style: Style) -> Result<Output, Failure> {
        let format = style.format();
        match (self, style) {
            (Self::Status { .. }, Style::Table | Style::Json) => {
                Ok(Output::of_statuses(format.is_some()))
            }
            (Self::Status { .. }, _) => {
                Err(Failure::usage("--format: a status is no track; use table or json"))
            }
            _ => Ok(Output::of_reports(format, matches!(self, Self::History { .. }))?),
        }
    }
}

impl ServerArgs {
    fn endpoints(self, takes_notifications: bool) -> Result<Endpoints, Failure> {
        let url = |flag, text: &str| {
            peer_url(text, self.allow_plain_http).map_err(|reason| {
                Failure::usage(format!(
                    "{flag}: {}",
                    reason.replace("allow-plain-http = true", "--allow-plain-http")
                ))
            })
        };
        let api_root = url("--api-root", &self.api_root)?;
        let advertise =
            self.advertise.as_deref().map(|text| url("--advertise", text)).transpose()?;
        let is_local =
            self.listen.map_or(is_loopback(&api_root), |listen| listen.ip().is_loopback());
        let may_listen = is_local || self.listen_cert_file.is_some() || self.allow_plain_http;
        if takes_notifications && !may_listen && (self.listen.is_some() || advertise.is_some()) {
            return Err(Failure::usage(
                "notifications off loopback need --listen-cert-file, or --allow-plain-http",
            ));
        }
        let token_file = self
            .token_file
            .ok_or_else(|| Failure::usage("--token-file is needed, or LMC_TOKEN_FILE"))?;
        // The paths come from no file, so they start at the working directory.
        let flags = TextFile { path: PathBuf::new(), text: String::new() };
        let blame = |error: FileError| Failure::usage(error.reason);
        let tls =
            ClientTls { ca_file: self.ca_file, cert_file: self.cert_file, key_file: self.key_file };
        let listen_tls =
            self.listen_cert_file.zip(self.listen_key_file).map(|(cert_file, key_file)| {
                ServerTls { cert_file, key_file, client_ca_file: None }.load(&flags, "")
            });
        Ok(Endpoints {
            bearer: TokenFile::new(&token_file).bearer()?,
            tls: tls.load(&flags, "", api_root.scheme() == "https").map_err(blame)?,
            listen_tls: listen_tls.transpose().map_err(blame)?,
            listens: may_listen && !self.poll,
            listen: self.listen,
            api_root,
            advertise,
        })
    }
}
