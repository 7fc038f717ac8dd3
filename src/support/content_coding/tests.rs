//! The coding with a preset dictionary.

use proptest::prelude::*;

use super::*;

const REPORT: &str = r#"{"mclocClientId":"443bbb8d-0138-4293-b250-3093368c3a8c","reportType":"NONEMERGENCY","triggerId":["every-10s"],"locTimestamp":"2026-03-01T09:01:00.000Z","locationData":{"currentCoordinate":{"horizontalaccuracy":6.5,"geographicalCoordinate":{"lon":11.0756635,"lat":47.4188867}}},"ext":{"id":"655a12032f49fa05-7"}}"#;
const CONSTANT: &str =
    r#"{"mclocClientId":"443bbb8d-0138-4293-b250-3093368c3a8c","ext":{"id":"655a12032f49fa05-"}}"#;
/// [`REPORT`] after [`CONSTANT`], as zlib deflates it.
const BY_ZLIB: &str = "23db6012d393a14131f6c463a66b600cb42ac4c0d2cac0d0cac080e2c464a6674a30ea0d0df5\
    0ccc4dcdcc8c4da169c0c45ccfc4d0c2c2c2cc1c23e83142cd1c186c000424db61";

fn decoded(header: &str, body: &[u8], limit: usize) -> Result<Vec<u8>, Undecodable> {
    let headers = [(CONTENT_ENCODING, dictionary::NAME), (dictionary::HEADER, header)];
    let headers = HeaderMap::from_iter(headers.map(|(name, it)| (name, it.parse().unwrap())));
    decode(&headers, body, limit).map(Vec::from)
}

#[test]
fn the_released_dictionary_has_not_changed() {
    let (preset, mut crc) = (include_bytes!("mcloc-1.dictionary"), flate2::Crc::new());
    crc.update(preset);
    assert_eq!((dictionary::NAME, preset.len(), crc.sum()), ("mcloc-1", 1248, 0x6ccfd906));
}

#[test]
fn a_body_from_another_implementation_is_read() {
    let byte = |at| u8::from_str_radix(&BY_ZLIB[at..at + 2], 16).unwrap();
    let body = Vec::from_iter((0..BY_ZLIB.len()).step_by(2).map(byte));
    assert_eq!(decoded(CONSTANT, &body, 1000).unwrap(), REPORT.as_bytes());
}

#[test]
fn both_parts_of_the_dictionary_save_bytes() {
    let [alone, with_header] =
        ["", CONSTANT].map(|it| dictionary::encode(it.as_bytes(), REPORT.as_bytes()).len());
    assert!(alone < REPORT.len() / 2 && with_header + 30 < alone, "{alone} and {with_header}");
}

#[test]
fn a_changed_header_or_body_never_gives_another_report() {
    let body = dictionary::encode(CONSTANT.as_bytes(), REPORT.as_bytes());
    let mut results = vec![
        decoded("", &body, 1000),
        decoded(&CONSTANT.replace("443", "444"), &body, 1000),
        decoded(&"x".repeat(70_000), &body, 1000),
    ];
    results.extend((0..body.len()).map(|length| decoded(CONSTANT, &body[..length], 1000)));
    assert!(results.iter().all(|it| matches!(it, Err(Undecodable::Damaged { .. }))));
    for bit in 0..body.len() * 8 {
        let mut body = body.clone();
        body[bit / 8] ^= 1 << (bit % 8);
        assert!(decoded(CONSTANT, &body, 1000).ok().is_none_or(|it| it == REPORT.as_bytes()));
    }
}

#[test]
fn a_body_is_not_inflated_past_the_limit() {
    let body = dictionary::encode(b"", &[b' '; 100_000]);
    assert_eq!(decoded("", &body, 100_000).unwrap().len(), 100_000);
    assert!(matches!(decoded("", &body, 99_999), Err(Undecodable::TooLarge { .. })));
    assert_eq!(dictionary::decode(b"", &body, 10).unwrap().len(), 11);
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(64))]

    #[test]
    fn any_text_makes_a_header_and_any_body_comes_back(
        text in prop::collection::vec(any::<u8>(), 0..4000),
        plain in prop::collection::vec(any::<u8>(), 0..4000),
    ) {
        let header = dictionary::header_of(&text);
        let body = dictionary::encode(header.as_bytes(), &plain);
        prop_assert_eq!(decoded(header.to_str().unwrap(), &body, 4000).unwrap(), plain);
    }
}
