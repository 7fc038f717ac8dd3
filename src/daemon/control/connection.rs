//! One connection. Reading never waits for writing, so a line is carried out whatever becomes of
//! its answer.

use std::time::Duration;

use serde_json::{Map, Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tracing::warn;

use crate::daemon::handle::Handle;
use crate::model::Event;
use crate::support::words::count;

/// Further connections are served too, but only until others need their room.
pub(super) const MAX_CONNECTIONS: usize = 64;
const MAX_LINE_BYTES: usize = 16 << 10;
/// Answers that wait for their reader, besides those that the kernel holds.
const MAX_UNSENT_BYTES: usize = 64 << 10;
/// How long the last answers wait for a sender that has no more to say.
const LAST_ANSWERS_TIMEOUT: Duration = Duration::from_secs(30);

/// Once `unseated` ends, the sender can send no more, and what it has sent is read to its end.
pub(super) async fn serve(
    mut stream: UnixStream,
    agent: Handle,
    is_extra: bool,
    mut unseated: oneshot::Receiver<()>,
) {
    let (reader, mut writer) = stream.split();
    let mut reader = BufReader::new(reader);
    let mut session = Session { agent, is_extra, alert_ids: None };
    let (mut line, mut answers) = (Vec::new(), Answers::default());
    let (mut is_seated, mut is_in_long_line) = (true, false);
    loop {
        let mut limited = (&mut reader).take((MAX_LINE_BYTES - line.len()) as u64);
        let is_at_end = tokio::select! {
            biased;
            _ = &mut unseated, if is_seated => {
                is_seated = false;
                let _ = rustix::net::shutdown(writer.as_ref(), rustix::net::Shutdown::Read);
                continue;
            }
            written = writer.write(&answers.unsent), if !answers.unsent.is_empty() => {
                // A sender that has hung up needs none of them.
                answers.note_sent(written.unwrap_or(answers.unsent.len()));
                continue;
            }
            read = limited.read_until(b'\n', &mut line) => !matches!(read, Ok(1..)),
        };
        let is_too_long = line.len() == MAX_LINE_BYTES && !line.ends_with(b"\n");
        if is_too_long && !is_in_long_line {
            answers.push(&refusal(format!("a line is longer than {MAX_LINE_BYTES} bytes")));
        } else if !is_in_long_line && !line.trim_ascii().is_empty() {
            answers.push(&session.answer(&line).await.unwrap_or_else(refusal));
        }
        if is_at_end && !is_too_long {
            break;
        }
        is_in_long_line = is_too_long;
        line.clear();
        // A flood of lines that need no agent must not keep the thread either.
        tokio::task::yield_now().await;
    }
    tokio::select! {
        biased;
        _ = timeout(LAST_ANSWERS_TIMEOUT, writer.write_all(&answers.unsent)) => {}
        () = async { if is_seated { drop(unseated.await) } } => {}
    }
}

#[derive(Default)]
struct Answers {
    unsent: Vec<u8>,
    dropped: u64,
}

impl Answers {
    fn push(&mut self, answer: &Value) {
        if self.dropped == 0 && self.unsent.len() < MAX_UNSENT_BYTES {
            return self.unsent.extend(format!("{answer}\n").bytes());
        }
        if self.dropped == 0 {
            warn!(
                "a sender on the control socket reads no answers; its lines are still carried out"
            );
        }
        self.dropped += 1;
    }

    fn note_sent(&mut self, bytes: usize) {
        self.unsent.drain(..bytes);
        if self.dropped > 0 && self.unsent.len() < MAX_UNSENT_BYTES {
            let dropped = count(std::mem::take(&mut self.dropped), "answer");
            self.push(&refusal(format!("the agent dropped {dropped}, as nobody read them")));
        }
    }
}

struct Session {
    agent: Handle,
    is_extra: bool,
    /// Of the last alert on this connection.
    alert_ids: Option<Vec<String>>,
}

impl Session {
    async fn answer(&mut self, request: &[u8]) -> Result<Value, String> {
        let mut members: Map<String, Value> = serde_json::from_slice(request)
            .map_err(|error| format!("not a JSON object: {error}"))?;
        let event = members.remove("event").or_else(|| members.remove("do"));
        let answer = match (event, members.get("command").and_then(Value::as_str)) {
            (Some(Value::String(name)), _) => {
                let event = Event::from_members(&name, &members);
                self.tell(event.map_err(|error| error.to_string())?).await
            }
            (None, Some("alert")) => {
                let ids = match members.remove("ids") {
                    Some(ids) => {
                        serde_json::from_value(ids).map_err(|error| format!("ids: {error}"))?
                    }
                    None => {
                        self.alert_ids.clone().ok_or("no ids, and no alert on this connection")?
                    }
                };
                self.agent.follow_alert(ids).await.map(|progress| json!(progress))
            }
            (None, Some("status")) if self.is_extra => {
                return Err(format!(
                    "more than {MAX_CONNECTIONS} connections, so only events are taken; end the \
                     program that leaves them open"
                ));
            }
            (None, Some("status")) => self.agent.snapshot().await.map(|it| json!(it)),
            (None, Some("flush")) => self.agent.flush().await.map(|()| json!({ "ok": true })),
            _ => {
                return Err(
                    r#"expected {"event": NAME, KEY: VALUE…} or {"command": "status"}"#.into()
                );
            }
        };
        answer.ok_or("the agent is stopping".into())
    }

    async fn tell(&mut self, event: Event) -> Option<Value> {
        let is_alert = matches!(event, Event::Emergency(_));
        let taken = self.agent.tell(event).await?;
        if !is_alert {
            return Some(json!({ "ok": true }));
        }
        self.alert_ids = Some(taken.alert_ids);
        Some(json!({ "ok": true, "reported": taken.is_reported }))
    }
}

fn refusal(reason: String) -> Value {
    json!({ "ok": false, "error": reason })
}
