//! Probes the proxy and the password, and changes nothing.

use super::config::SipDestination;
use super::sockets::Sockets;
use crate::daemon::destination::Found;
use crate::protocol::sip::Probe;
use crate::support::net::{Names, Urgency};
use crate::support::system::Stopwatch;

pub(super) async fn call(SipDestination { settings, proxy, .. }: SipDestination) -> Found {
    let url = proxy.url.clone();
    let (mut probe, mut sockets, clock) =
        (Probe::new(&settings), Sockets::new(proxy, &Names::default()), Stopwatch::start());
    loop {
        match probe.poll_result(clock.elapsed()) {
            Some(Ok(())) => {
                return Ok(format!(
                    "{url} accepts {}; the server behind it was not tried",
                    settings.account.identity
                ));
            }
            Some(Err(cause)) if cause.starts_with(&url) => return Err(cause),
            Some(Err(cause)) => return Err(format!("{url}: {cause}")),
            None => {}
        }
        while let Some(action) = probe.poll_action(clock.elapsed()) {
            sockets.act(action, Urgency::Normal);
        }
        tokio::select! {
            (id, news) = sockets.receive() => probe.handle_news(clock.elapsed(), id, news),
            () = clock.sleep_until(probe.deadline()) => {}
        }
    }
}
