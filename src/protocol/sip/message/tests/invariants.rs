//! What must hold for any bytes. The property tests and the fuzzer both run it.

use crate::protocol::sip::message::{
    Frame, Framer, MAX_BODY_BYTES, MAX_HEAD_BYTES, Uri, datagram, parameter,
};

/// `piece` is how many bytes each read of the stream gives.
pub fn check(bytes: &[u8], piece: usize) {
    let frames = |piece: usize| {
        let mut framer = Framer::default();
        let frames = bytes.chunks(piece.max(1)).flat_map(|bytes| {
            let frames = framer.push(bytes);
            match &framer {
                Framer::Head(head) => assert!(head.len() < MAX_HEAD_BYTES),
                Framer::Body { length, .. } => assert!(*length <= MAX_BODY_BYTES),
                Framer::Skipping { .. } | Framer::Ended => {}
            }
            frames
        });
        let frames = frames.filter(|frame| !matches!(frame, Frame::KeepAlive)).inspect(read);
        Vec::from_iter(frames.map(|frame| format!("{frame:?}")))
    };
    assert_eq!(frames(piece), frames(bytes.len()), "the size of the reads matters");
    read(&datagram(bytes));
}

fn read(frame: &Frame) {
    let Frame::Message(message) = frame else { return };
    assert!(message.body.len() <= MAX_BODY_BYTES);
    let mut sent_back =
        ["Via", "From", "To", "Call-ID", "CSeq"].into_iter().flat_map(|it| message.headers(it));
    assert!(sent_back.all(|value| !value.contains(char::is_control)));
    for address in message.list("P-Asserted-Identity").chain(message.list("Contact")) {
        assert!(parameter(address, "expires").is_none_or(|value| address.contains(value)));
        assert!(Uri::in_address(address).is_none_or(|uri| uri.is_same(&uri)));
    }
    for media_type in ["application/xml", "application/vnd.3gpp.mcptt-location-info+xml"] {
        if let Ok(Some(part)) = message.part(media_type) {
            assert!(part.len() <= message.body.len());
        }
    }
}
