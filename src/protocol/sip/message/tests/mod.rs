mod invariants;

use proptest::prelude::*;

use super::*;

const HEAD: &str = "MESSAGE sip:a@b SIP/2.0\r\nVia: SIP/2.0/TCP b;branch=z9hG4bK1\r\nFrom: <sip:c@b>;tag=1\r\n\
    To: <sip:a@b>\r\nCall-ID: 1\r\nCSeq: 1 MESSAGE\r\n";

fn message(text: &str) -> Message {
    let Frame::Message(message) = datagram(text.as_bytes()) else { panic!("{text}") };
    message
}

#[test]
fn compact_folded_and_oddly_spaced_headers_read_like_plain_ones() {
    let odd = message(
        "MESSAGE sip:a@b SIP/2.0\nv : SIP / 2.0 / UDP\n\tb ; BRANCH = z9hG4bK1 , SIP/2.0/UDP c\nf:<sip:c@b>\n\
         t: sip:a@b\ni: 1\ncseq:\n  1  MESSAGE\nl:   2 \n\nhi and more",
    );
    assert_eq!((odd.fault, odd.transaction()), (None, Some(("z9hG4bK1", "MESSAGE"))));
    assert_eq!(
        (odd.list("Via").count(), odd.header("To"), &*odd.body),
        (2, Some("sip:a@b"), &b"hi"[..])
    );
}

#[test]
fn a_datagram_s_length_may_be_missing_but_not_wrong() {
    assert_eq!(message(&format!("{HEAD}\r\nhi")).body, b"hi");
    for length in ["3", "+2", "", "2\r\nl: 1"] {
        let fault = message(&format!("{HEAD}Content-Length: {length}\r\n\r\nhi")).fault;
        assert_eq!(fault.map(|it| it.0), Some(400), "{length}");
    }
}

#[test]
fn a_stream_goes_on_after_keep_alives_and_after_a_body_that_is_too_large() {
    let large = "x".repeat(MAX_BODY_BYTES + 1);
    let stream =
        format!("\r\n{HEAD}l: {}\r\n\r\n{large}\r\n\r\n{HEAD}l: 4\r\n\r\n\r\n\r\n", large.len());
    let frames = Framer::default().push(stream.as_bytes());
    let [Frame::KeepAlive, Frame::Message(first), Frame::KeepAlive, Frame::Message(second)] =
        &frames[..]
    else {
        panic!("{frames:?}")
    };
    assert_eq!((first.fault.unwrap().0, first.body.len()), (413, 0));
    assert_eq!((second.fault, &*second.body), (None, &b"\r\n\r\n"[..]));
}

#[test]
fn a_part_is_found_in_nested_bodies_up_to_a_depth() {
    let nested = |depth: usize| {
        let inner = "Content-Type: a/b\r\n\r\nfound".to_owned();
        let entity = (0..depth).fold(inner, |inner, level| {
            format!("Content-Type: multipart/mixed;boundary={level}\r\n\r\n--{level}\r\n{inner}\r\n--{level}--")
        });
        let message = message(&format!("{HEAD}{entity}"));
        message.part("a/b").map(|part| part.unwrap().trim_ascii().to_vec())
    };
    assert_eq!(nested(4), Ok(b"found".into()));
    assert_eq!(nested(5), Err(Fault(400, "multipart bodies are nested too deeply")));
}

#[test]
fn a_uri_cannot_break_out_of_a_header() {
    for bad in ["sip:a@b>", "sip:a@b\r\nX: y", "sip:a b@c", "sip:a:secret@b", "tel:+1", "a@b", ""] {
        assert!(bad.parse::<Uri>().is_err(), "{bad}");
    }
    let uri: Uri = "sips:%75e7@[2001:db8::1]:5061;user=phone".parse().unwrap();
    assert_eq!((uri.user(), &*uri.domain()), (Some("ue7"), "sips:[2001:db8::1]:5061"));
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(500))]

    #[test]
    fn any_stream_is_framed_alike_however_it_is_cut(
        words in prop::collection::vec(
            prop_oneof![
                prop::sample::select(vec![
                    HEAD, "\r\n", "\n", " ", "l: 5\r\n", "l: 70000\r\n", "c: multipart/x;boundary=b\r\n", "--b",
                    "Contact: ", "P-Asserted-Identity: ", "<sip:é@[::1]>", "\"", "\\", ";expires=", ",",
                    "SIP/2.0 200 OK\r\n",
                ]).prop_map(|word| word.as_bytes().to_vec()),
                prop::collection::vec(any::<u8>(), 0..3),
            ],
            0..60,
        ),
        piece in 1..40_usize,
    ) {
        invariants::check(&words.concat(), piece);
    }
}
