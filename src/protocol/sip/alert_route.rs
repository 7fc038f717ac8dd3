//! Which connection an alert takes. It waits for no registration, and it takes the flow, which is
//! quickest and which the network trusts, unless that has shown itself unfit.

use std::time::Duration;

use super::client::Sending;
use super::context::{Context, Purpose};
use crate::agent::MessageId;
use crate::model::Verdict;

/// On a link with a longer round trip, another message ahead of an alert would hold it up.
const SLOW_ROUND_TRIP: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default, PartialEq)]
enum LastTry {
    /// There was none, or it never left, or it was refused.
    #[default]
    Fruitless,
    Unanswered,
    Accepted,
}

#[derive(Default)]
pub(super) struct AlertRoute {
    last_try: LastTry,
    last_id: Option<MessageId>,
    /// Whether a try's connection was closed, perhaps because of another message on it.
    was_cut_off: bool,
    /// When an alert went down a flow that had seemed sound, and when to see whether it was.
    check: Option<(Duration, Duration)>,
}

impl AlertRoute {
    pub fn deadline(&self) -> Option<Duration> {
        self.check.map(|(_, at)| at)
    }

    pub fn advance(&mut self, context: &mut Context) {
        if !context.core.has_alerts_to_send() {
            *self = Self::default();
        } else if let Some((sent_at, _)) = self.check.take_if(|(_, at)| *at <= context.now.uptime)
            && context.client.connections.is_flow_silent_since(sent_at)
        {
            context.core.hurry_alerts(context.now);
        }
    }

    /// Says how to send the next try, and whether the current position is to go just ahead of it.
    pub fn choose(
        &mut self,
        context: &mut Context,
        id: MessageId,
        retry_timeout: Option<Duration>,
    ) -> (Sending, bool) {
        let (now, is_stream) = (context.now.uptime, context.settings.account.transport.is_stream());
        let last_try = std::mem::replace(&mut self.last_try, LastTry::Unanswered);
        self.last_id = Some(id);
        let needs_own = is_stream && (self.was_cut_off || context.is_flow_silent());
        let connections = &mut context.client.connections;
        let connection =
            if needs_own { connections.open(now) } else { connections.flow_or_open(now) };
        if is_stream && connections.get(connection).is_some_and(|it| it.heard_at.is_some()) {
            self.check = Some((now, now + context.patience()));
        }
        // Datagrams that get no answer may be queueing up, and more would only make that worse.
        let may_be_congested =
            !is_stream && last_try == LastTry::Unanswered && retry_timeout.is_some();
        let has_report_ahead = (context.client.in_flight())
            .any(|(purpose, its)| matches!(purpose, Purpose::Report(_)) && its == connection);
        let has_room = !(has_report_ahead || self.was_cut_off || may_be_congested)
            && last_try != LastTry::Accepted
            && context.round_trip() < SLOW_ROUND_TRIP;
        let timeout = retry_timeout.unwrap_or(context.timeout());
        (Sending { connection, timeout, can_wait: false, is_sparing: may_be_congested }, has_room)
    }

    pub fn note_ended(&mut self, id: MessageId, verdict: &Verdict, has_left: bool) {
        if self.last_id != Some(id) {
            return;
        }
        (self.last_try, self.was_cut_off) = match verdict {
            Verdict::Accepted => (LastTry::Accepted, self.was_cut_off),
            Verdict::Disconnected | Verdict::SendAgain => (LastTry::Fruitless, true),
            Verdict::Unreachable(_) if has_left => (LastTry::Unanswered, false),
            // The server may take reports only on the connection that has registered.
            Verdict::Unreachable(_) | Verdict::Refused(_) => (LastTry::Fruitless, false),
        };
    }
}
