//! Carries a dialogue over an AT port.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use rustix::io::Errno;

use super::config::AtPort;
use super::dialogue::{Dialogue, NO_ANSWER};
use super::{NewsSender, Reported};
use crate::input::serial::SerialPort;
use crate::support::system::Stopwatch;

/// A port that takes no more bytes has hung.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns when the port must be opened again.
pub(super) async fn talk(
    config: &AtPort,
    poll: Duration,
    reported: &mut Reported,
    sender: &mut NewsSender,
) -> io::Result<Infallible> {
    let mut port = SerialPort::open(&config.path, config.baud).map_err(explain)?;
    let clock = Stopwatch::start();
    let mut dialogue = Dialogue::new(clock.elapsed(), poll, &config.init, reported);
    let mut chunk = [0; 512];
    loop {
        if let Some(command) = dialogue.poll_command(clock.elapsed()) {
            tokio::time::timeout(WRITE_TIMEOUT, port.write_all(command.as_bytes())).await??;
        }
        sender.send_events(dialogue.reported).await;
        if dialogue.is_dead() {
            return Err(io::Error::other(NO_ANSWER));
        }
        let problem = dialogue.problem();
        if problem.is_some() || dialogue.has_answered() {
            sender.set_problem(problem).await;
        }
        tokio::select! {
            biased;
            read = port.read(&mut chunk) => match read? {
                0 => return Err(io::Error::other("it has hung up")),
                length => dialogue.handle_bytes(clock.elapsed(), &chunk[..length]),
            },
            () = clock.sleep_until(Some(dialogue.deadline())) => {}
        }
    }
}

fn explain(error: io::Error) -> io::Error {
    let hint = match Errno::from_io_error(&error) {
        Some(Errno::NOENT) => "; is it plugged in?",
        Some(Errno::ACCESS) => "; a serial port usually needs the group dialout",
        Some(Errno::BUSY) => "; if ModemManager holds it, set modem.modem-manager = true",
        Some(Errno::NOTTY) => "; it is no serial port",
        _ => "",
    };
    io::Error::other(format!("cannot open it: {error}{hint}"))
}
