//! Real ptys, pipes, sockets and files.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use rustix::pty::{self, OpenptFlags};
use serde::Deserialize;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::baud::BaudSearch;
use super::*;
use crate::input::nmea::tests::{drive, gga};
use crate::support::file::{FileError, TextFile};

/// Only a failing test waits this long.
pub(crate) const DEADLINE: Duration = Duration::from_secs(60);

/// A new pseudo-terminal's near end, with `link` leading to its far end.
pub(crate) fn pty_at(link: &Path) -> File {
    let near = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    pty::unlockpt(&near).unwrap();
    let far = pty::ptsname(&near, Vec::new()).unwrap().into_string().unwrap();
    let fresh = link.with_extension("new");
    symlink(far, &fresh).unwrap();
    fs::rename(fresh, link).unwrap();
    near.into()
}

fn parse(keys: &str) -> Result<GnssConfig, FileError> {
    #[derive(Deserialize)]
    struct Tables {
        gnss: GnssConfig,
    }
    let file = TextFile { path: "/etc/mcloc/lmc.toml".into(), text: format!("[gnss]\n{keys}") };
    let mut config = file.toml::<Tables>()?.gnss;
    config.check(&file).map(|()| config)
}

struct Agent(mpsc::Receiver<Reading>);

impl Agent {
    fn on(source: impl AsRef<Path>, keys: &str) -> Self {
        Self(spawn(parse(&format!("source = {:?}\n{keys}", source.as_ref())).unwrap()))
    }

    async fn until<T>(&mut self, mut pick: impl FnMut(Reading) -> Option<T>) -> T {
        let found = async {
            loop {
                if let Some(found) = pick(self.0.recv().await.expect("the stream never ends")) {
                    return found;
                }
            }
        };
        tokio::time::timeout(DEADLINE, found).await.unwrap()
    }

    /// Expects the live fixes at these seconds after noon, and no others.
    async fn fixes(&mut self, seconds: std::ops::Range<i64>) {
        for second in seconds {
            let fix = self.until(|it| if let Reading::Live(fix) = it { Some(fix) } else { None });
            assert_eq!(fix.await.time.millis() / 1000 % 43_200, second);
        }
    }

    async fn problem(&mut self, words: &str) {
        let says = |health: &Health| health.problem.as_ref().is_some_and(|it| it.contains(words));
        self.until(|it| matches!(it, Reading::Health(health) if says(&health)).then_some(())).await;
    }

    async fn epoch(&mut self) -> Epoch {
        self.until(|it| if let Reading::Log(epoch) = it { Some(epoch) } else { None }).await
    }
}

fn scratch() -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("gps");
    (folder, path)
}

fn say(port: &mut File, text: &str) {
    port.write_all(text.as_bytes()).unwrap();
}

#[test]
fn keys_take_each_form_that_people_write() {
    let config = parse("source = 'logs/a.nmea'\nspeed = 10\ndate = 2026-03-01").unwrap();
    assert_eq!(config.source, Source::Path("/etc/mcloc/logs/a.nmea".into()));
    assert_eq!((config.speed(), config.baud, config.max_age.as_secs()), (10.0, None, 5));
    let config = parse("source = '-'\nspeed = 'max'\nbaud = 'auto'\nnot-before = '2026-03-01'");
    assert_eq!(config.unwrap().speed(), f64::INFINITY);
    let config = parse("source = 'gpsd://[::1]/dev/ttyS1'\nspeed = inf\nbaud = 4800").unwrap();
    assert_eq!(config.source, Source::Gpsd("[::1]:2947".into(), Some("/dev/ttyS1".into())));
}

#[tokio::test]
async fn as_of_now_a_log_needs_no_date_and_its_rounds_follow_the_playback() {
    let (_folder, path) = scratch();
    fs::write(&path, gga("120000") + &gga("120010")).unwrap();
    let before = crate::support::system::time();
    let mut agent = Agent::on(&path, "as-of-now = true\nloop = true\nspeed = 2");
    let began = agent.epoch().await.fix.unwrap().time;
    assert!((before..=crate::support::system::time()).contains(&began));
    for (offset_s, played_ms) in [(10, 5000), (11, 5500), (21, 10_500)] {
        let Epoch { offset, fix, .. } = agent.epoch().await;
        let played = fix.unwrap().time.since(began);
        assert_eq!((offset.as_secs(), played.as_millis()), (offset_s, played_ms));
    }
}

#[test]
fn a_bad_key_is_refused_at_its_line() {
    for (key, reason) in [
        ("speed = 0", "3: gnss.speed: must be a number above 0"),
        ("speed = nan", "3: gnss.speed: must be a number above 0"),
        ("track-speed-kmh = 0", "3: gnss.track-speed-kmh: must be a number of km/h"),
        ("baud = -1", "3: gnss.baud: must be a baud rate"),
        ("date = '1.3.2026'", "3: gnss.date: \"1.3.2026\" is not a date"),
        ("max-age = '0s'", "3: gnss.max-age: must be longer"),
        ("senders = ['router']", "3: gnss.senders: \"router\" is no IP address"),
        ("senders = ['192.0.2.1']", "3: gnss.senders: is only for a source udp://"),
        ("bauds = 1", "3: gnss.bauds: unknown field"),
    ] {
        let error = parse(&format!("source = '-'\n{key}")).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
    for source in ["", "tcp://host", "udp://host:1", "udp://0.0.0.0", "udp://[::]:0", "/"] {
        let error = parse(&format!("source = '{source}'")).unwrap_err().to_string();
        assert!(error.contains("2: gnss.source: "), "{error}");
    }
}

#[tokio::test]
async fn bytes_that_wait_in_a_pty_count_at_any_baud_rate() {
    for baud in ["", "baud = 4800", "baud = 12345"] {
        let (_folder, path) = scratch();
        let mut receiver = pty_at(&path);
        say(&mut receiver, &drive(0..3));
        Agent::on(&path, baud).fixes(0..3).await;
    }
}

#[tokio::test]
async fn a_pty_far_faster_than_real_time_loses_no_epoch() {
    let (_folder, path) = scratch();
    let mut receiver = pty_at(&path);
    let mut agent = Agent::on(&path, "");
    say(&mut receiver, &drive(0..1));
    agent.fixes(0..1).await;
    let mut writer = receiver.try_clone().unwrap();
    std::thread::spawn(move || say(&mut writer, &drive(1..2000)));
    agent.fixes(1..2000).await;
}

#[tokio::test]
async fn a_receiver_that_is_absent_and_later_unplugged_is_reopened() {
    let (_folder, path) = scratch();
    let mut agent = Agent::on(&path, "");
    agent.problem("is the receiver plugged in?").await;
    for second in [0, 1] {
        let mut receiver = pty_at(&path);
        say(&mut receiver, &drive(second..second + 1));
        agent.fixes(second.into()..(second + 1).into()).await;
        // Another test may get the same pty number next.
        fs::remove_file(&path).unwrap();
        drop(receiver);
        agent.problem("is the receiver plugged in?").await;
    }
}

#[tokio::test]
async fn a_silent_receiver_is_reported_and_its_successor_found() {
    let (_folder, path) = scratch();
    let mut silent = pty_at(&path);
    let mut agent = Agent::on(&path, "");
    say(&mut silent, &drive(0..1));
    agent.fixes(0..1).await;
    let mut successor = pty_at(&path);
    say(&mut successor, &drive(1..2));
    agent.problem("is silent").await;
    let is_well = |it| matches!(it, Reading::Health(Health { problem: None, .. })).then_some(());
    agent.until(is_well).await;
    agent.fixes(1..2).await;
}

#[tokio::test]
async fn a_wrong_baud_rate_is_named_and_the_right_one_found() {
    let (_folder, path) = scratch();
    let mut receiver = pty_at(&path);
    let mut agent = Agent::on(&path, "");
    let speaking = async {
        while rustix::termios::tcgetattr(&receiver).unwrap().output_speed() != 115_200 {
            tokio::time::sleep(Duration::from_millis(50)).await;
            receiver.write_all(b"\xf8\x80\x00\xfe\x98\xe6").unwrap();
        }
        say(&mut receiver, &drive(0..1));
    };
    let hearing = async {
        agent.problem("the baud rate is wrong").await;
        agent.fixes(0..1).await;
    };
    tokio::join!(speaking, hearing);
}

#[test]
fn a_baud_rate_that_is_given_or_proven_is_kept() {
    let at = Duration::from_secs;
    let mut given = BaudSearch::new(Some(4800));
    assert!((0..100).all(|second| given.handle_bytes(at(second), false).is_none()));
    let mut proven = BaudSearch::new(None);
    proven.handle_bytes(at(0), true);
    assert!((1..10).all(|second| proven.handle_bytes(at(second), false).is_none()));
    proven.handle_silence();
    assert_eq!((given.rate(), proven.rate()), (4800, 9600));
}

#[tokio::test]
async fn writers_of_a_fifo_may_come_and_go() {
    let (_folder, path) = scratch();
    rustix::fs::mkfifoat(rustix::fs::CWD, &path, 0o600.into()).unwrap();
    let mut agent = Agent::on(&path, "date = 2026-03-01");
    for second in 0..2 {
        tokio::fs::write(&path, gga(&format!("12000{second}"))).await.unwrap();
        agent.fixes(second..second + 1).await;
    }
}

#[tokio::test]
async fn a_tcp_source_is_dialled_again_and_its_last_epoch_kept() {
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut agent = Agent::on(format!("tcp://{}", server.local_addr().unwrap()), "");
    for seconds in [0..2, 2..4] {
        let (mut stream, _) = server.accept().await.unwrap();
        stream.write_all(drive(seconds).as_bytes()).await.unwrap();
    }
    agent.fixes(0..4).await;
}

#[tokio::test]
async fn datagrams_count_with_or_without_line_ends_and_at_any_size() {
    let sender = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let taken = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let mut agent = Agent::on(format!("udp://{address}"), "");
    agent.problem("another program listens there").await;
    drop(taken);
    let knock = async {
        loop {
            sender.send_to(b"hello", address).await.unwrap();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! { () = agent.problem("not NMEA") => {}, () = knock => {} }

    let (bare, cut, large) = (drive(0..2), drive(2..4), drive(4..200));
    let datagrams = bare.lines().map(str::as_bytes).chain(cut.as_bytes().chunks(25));
    for datagram in datagrams.chain([b"", large.as_bytes()]) {
        sender.send_to(datagram, address).await.unwrap();
    }
    agent.fixes(0..200).await;
}

#[test]
fn a_source_that_is_probably_a_mistake_is_named() {
    for (source, words) in [
        ("drvie.nmea", "/etc/mcloc/drvie.nmea does not exist"),
        ("/dev/ttyNONE0", "/dev/ttyNONE0 does not exist; is the device plugged in?"),
        ("localhost:2947", "write gpsd://localhost:2947"),
        ("tcp://localhost:2947", "write gpsd://localhost:2947"),
        ("192.0.2.1:10110", "write tcp://192.0.2.1:10110 or udp://"),
        ("udp://0.0.0.0:10110", "until gnss.senders names others"),
    ] {
        let warning = parse(&format!("source = '{source}'")).unwrap().warning().unwrap();
        assert!(warning.contains(words), "{warning}");
    }
    for keys in ["'/dev/null'", "'udp://localhost:1'", "'udp://[::]:1'\nsenders = ['::/0']"] {
        assert_eq!(parse(&format!("source = {keys}")).unwrap().warning(), None);
    }
}

#[tokio::test]
async fn gpsd_is_asked_for_nmea() {
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut agent = Agent::on(format!("gpsd://{}", server.local_addr().unwrap()), "");
    let mut stream = BufReader::new(server.accept().await.unwrap().0);
    let mut request = String::new();
    stream.read_line(&mut request).await.unwrap();
    assert_eq!(request, "?WATCH={\"enable\":true,\"nmea\":true};\n");
    let answer = format!("{{\"class\":\"VERSION\"}}\r\n{}", drive(0..2));
    stream.write_all(answer.as_bytes()).await.unwrap();
    agent.fixes(0..2).await;
}

#[tokio::test]
async fn a_file_that_appears_later_is_played_as_a_log() {
    let (_folder, path) = scratch();
    let mut agent = Agent::on(&path, "");
    agent.problem("cannot open").await;
    let mut file = File::create(&path).unwrap();
    agent.problem("it is empty").await;
    say(&mut file, &drive(0..2));
    assert_eq!([agent.epoch().await, agent.epoch().await].map(|it| it.offset.as_secs()), [0, 1]);
    agent.until(|it| (it == Reading::LogEnded).then_some(())).await;
}

#[tokio::test]
async fn a_looped_log_keeps_moving_forward_in_time() {
    let (_folder, path) = scratch();
    fs::write(&path, drive(0..3)).unwrap();
    let mut agent = Agent::on(&path, "loop = true");
    let first = agent.epoch().await.fix.unwrap();
    for second in 1..10 {
        let epoch = agent.epoch().await;
        assert_eq!(epoch.offset.as_secs(), second);
        assert_eq!(epoch.fix.unwrap().time, first.time + epoch.offset);
    }
}

#[tokio::test]
async fn a_looped_file_that_is_no_log_ends_with_its_cause() {
    let (_folder, path) = scratch();
    fs::write(&path, "lat,lon\n").unwrap();
    let mut agent = Agent::on(&path, "loop = true");
    agent.problem("not NMEA").await;
    agent.until(|it| (it == Reading::LogEnded).then_some(())).await;
}
