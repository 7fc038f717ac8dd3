//! What is forgiven, and what is refused.

use proptest::prelude::*;

use super::*;

const PERIOD: &str = "<PeriodicReport TriggerId='é'>30</PeriodicReport>";

#[test]
fn a_document_reads_the_same_however_it_is_written() {
    let plain = with_triggers(PERIOD);
    let utf16 =
        |text: String, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let declared = |label| format!("<?xml version='1.0' encoding='{label}'?>{plain}");
    let variants: [Vec<u8>; 13] = [
        format!("\u{feff}{plain}").into(),
        format!("\r\n {}\r\n\0", declared("utf-8")).into(),
        declared("UTF-16").into(),
        declared("ISO-8859-1").chars().map(|c| c as u8).collect(),
        utf16(format!("\u{feff}{}", declared("UTF-16")), u16::to_le_bytes),
        utf16(plain.clone(), u16::to_be_bytes),
        plain.replace('<', "<m:").replace("<m:/", "</m:").replace("xmlns", "xmlns:m").into(),
        plain.replace("location-info", "m:location-info").replace("xmlns", "xmlns:m").into(),
        plain.replace("PeriodicReport", "periodicreport").replace("TriggerId", "TriggerID").into(),
        plain.replace(">30<", ">\n +3<!-- <!DOCTYPE --><![CDATA[0]]> <").into(),
        plain.replace(" xmlns=", " xmlns:i='http://www.w3.org/2001/XMLSchema-instance' i:schemaLocation='a/>' xmlns=").into(),
        with_triggers(&format!("<anyExt><anyExt>{PERIOD}</anyExt></anyExt>")).into(),
        with_triggers(&format!("</TriggeringCriteria><TriggeringCriteria>{PERIOD}")).into(),
    ];
    let expected = criteria(&configured(&plain));
    assert_eq!(&*expected[0].reported_id(), "é");
    for (index, variant) in variants.iter().enumerate() {
        let read = configured(variant);
        assert_eq!((criteria(&read), read.problems()), (expected.clone(), vec![]), "{index}");
    }
}

#[test]
fn each_service_reads_its_own_names() {
    let expected = configured(EVERY_ELEMENT);
    for (service, capitalised) in [(Service::Mcdata, "Mcdata"), (Service::Mcvideo, "Mcvideo")] {
        let text = EVERY_ELEMENT.replace("mcptt", service.name()).replace("Mcptt", capitalised);
        let Instruction::Configuration(change) = read(service, text.as_bytes()).unwrap().remove(0)
        else {
            panic!("the configuration comes first")
        };
        assert_eq!(Configured::default().apply(change).unwrap(), expected);
        assert!(refusal(&text).starts_with("the root is {urn:3gpp:ns:mc"));
    }
}

#[test]
fn a_request_has_its_id_in_either_spelling_or_none() {
    let text =
        document("<Request/><Request RequestID=' a&#9;' refresh='false'/><Request RequestId='b'/>");
    let request = |id: Option<&str>| {
        Instruction::Request(LocationRequest { id: id.map(Into::into), problems: vec![] })
    };
    assert_eq!(
        read(Service::Mcptt, text.as_bytes()).unwrap(),
        [None, Some(" a\t"), Some("b")].map(request)
    );
}

#[test]
fn refusals_name_the_cause() {
    let trigger = |name: &str, text: &str| with_triggers(&format!("<{name}>{text}</{name}>"));
    let attributes: String = (0..129).map(|n| format!(" a{n}=''")).collect();
    let arc = with_triggers(&circle("EnterSpecificAreaType", "a", 9, ""));
    let cases = [
        (String::new(), "malformed XML"),
        (document("<Request>"), "malformed XML"),
        (document("<Request RequestId='&x;'/>"), "malformed XML"),
        (format!("<!DOCTYPE a [<!ENTITY x 'y'>]>{}", document("<Request/>")), "a DTD"),
        ("<a>".repeat(20_000), "nest more than 32 deep"),
        ("<a b='/>'>".repeat(40), "nest more than 32 deep"),
        ("<a><!-- </a> --><![CDATA[</a>]]><?x </a>?>".repeat(40), "nest more than 32 deep"),
        (document(&"<a/>".repeat(9000)), "more than 8192 XML nodes"),
        (document(&format!("<Request{attributes}/>")), "more than 128 attributes"),
        (document(&" ".repeat(65_536)), "larger than 65536 bytes"),
        (document(&"<Request/>".repeat(17)), "more than 16 configurations and requests"),
        ("<?xml version='1.0' encoding='x'?><a/>".into(), "the encoding 'x' is unknown"),
        ("<presence><Request/></presence>".into(), "the root is presence"),
        (sample(1).into(), "neither a Configuration nor a Request"),
        (arc.replace("<latitude>", "<latitude type='Encrypted'>"), "type='Encrypted'"),
        (document("<Configuration ConfigScope='Merge'/>"), "ConfigScope is 'Merge'"),
        (document(&format!("<Request RequestId='{}'/>", "x".repeat(257))), "more than 256 bytes"),
        (with_triggers(&PERIOD.replace('é', &"x".repeat(257))), "more than 256 bytes"),
        (with_triggers(&"<AnyCellChange/>".repeat(1025)), "more than 1024 elements"),
        (trigger("PeriodicReport", "-5"), "PeriodicReport is '-5', not a whole number from 0 to"),
        (trigger("PeriodicReport", "4294967296"), "not a whole number"),
        (trigger("TravelledDistance", "\"far\"\n\\é"), "is ''far'???'"),
        (trigger("EnterSpecificCell", "001001A1F30D"), "not 6 digits and 28 binary digits"),
        (trigger("ExitSpecificMbmsSa", "65536"), "from 0 to 65535"),
        (trigger("ExitSpecificMbsfnArea", "256"), "from 0 to 255"),
        (trigger("EnterSpecific5GTrackingArea", "+123"), "not 4 or 6 hex digits"),
        (trigger("AddaptiveTrigger", "<MinDistance>0</MinDistance>"), "MinDistance is '0'"),
        (
            trigger("ExitSpecificAreaType", "<GeographicalArea><PolygonArea/></GeographicalArea>"),
            "has 0 corners",
        ),
        (arc.replace("93206", "16777216"), "longitude is '16777216'"),
        (arc.replace("<Radius>9</Radius>", ""), "EllipsoidArcArea has no Radius"),
        (arc.replace("</Geo", "<InnerBorderWidth>128</InnerBorderWidth></Geo"), "from 0 to 127"),
    ];
    for (text, cause) in cases {
        assert!(refusal(&text).contains(cause), "{cause}: {}", refusal(&text));
    }
    assert_eq!(refusal(b"<a>\xff</a>"), "the document is not valid UTF-8");
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(400))]

    #[test]
    fn a_damaged_document_is_read_or_refused_in_plain_words(
        edits in prop::collection::vec((0..EVERY_ELEMENT.len() - 40, 0..4_usize, "[0-9]|[<>/'\"&!?=\\\\\n\0é-]{0,3}"), 1..3),
    ) {
        let mut bytes = EVERY_ELEMENT.as_bytes().to_vec();
        for (at, removed, text) in edits {
            bytes.splice(at..at + removed, text.bytes());
        }
        invariants::check(&bytes);
        let lines = match read(Service::Mcptt, &bytes).map(|mut all| all.remove(0)) {
            Ok(Instruction::Configuration(change)) => Configured::default().apply(change).unwrap().problems(),
            Ok(Instruction::Request(request)) => request.problems,
            Err(error) => vec![error.to_string()],
        };
        for line in lines {
            prop_assert!(line.len() <= 200 && line.bytes().all(|b| matches!(b, b' '..=b'~') && !b"\"\\".contains(&b)));
        }
    }
}
