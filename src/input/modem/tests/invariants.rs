//! What holds whatever a modem sends. The property test and the fuzzer both check it.

use std::time::Duration;

use crate::input::modem::dialogue::Dialogue;
use crate::input::modem::reported::Reported;
use crate::model::Event;

pub fn check(bytes: &[u8]) {
    let (init, mut reported) = (["AT+QGPS=1".into()], Reported::default());
    let mut dialogue = Dialogue::new(Duration::ZERO, Duration::from_secs(30), &init, &mut reported);
    let (mut last_state, mut last_radio) = (None, None);
    for (second, line) in (0..).zip(bytes.split_inclusive(|&byte| byte == b'\n')) {
        let now = Duration::from_secs(second);
        dialogue.poll_command(now);
        assert!(dialogue.is_dead() || dialogue.deadline() > now, "the driver would spin");
        dialogue.handle_bytes(now, line);
        while let Some(event) = dialogue.reported.poll_event() {
            if let Event::Radio(update) = &event {
                assert_eq!(last_state, Some(Event::ModemRegistered));
                assert_eq!(update.has_no_cell, update.serving.is_empty());
                assert!(update.plmn.is_some() || update.has_no_cell);
                assert!(update.tac.is_none_or(|tac| tac >> 24 == 0));
                assert!(update.serving.iter().all(|(it, id)| id >> (4 * it.cell_digits()) == 0));
            } else {
                last_radio = None;
            }
            let last =
                if matches!(event, Event::Radio(_)) { &mut last_radio } else { &mut last_state };
            assert_ne!(last.replace(event.clone()), Some(event), "only changes are told");
        }
    }
}
