//! Logs as people really save them, and files that are no logs.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;

use super::*;
use crate::input::nmea::frame::{Framer, MAX_SENTENCE_BYTES};

fn each_line(edit: impl Fn(&str) -> String) -> String {
    drive(0..5).lines().map(edit).collect()
}

fn without_checksums(log: &str) -> String {
    log.lines().map(|line| format!("{}\n", &line[..line.len() - 3])).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[track_caller]
fn assert_reads_clean(log: impl Into<Vec<u8>>) {
    let clean = read(drive(0..5)).fixes;
    assert_eq!(clean.len(), 5);
    assert_eq!(read(log).fixes, clean);
}

fn refusal(log: impl Into<Vec<u8>>) -> String {
    let reading = read(log);
    assert_eq!(reading.fixes, []);
    reading.error.unwrap().to_string()
}

#[test]
fn text_around_a_sentence_changes_nothing() {
    assert_reads_clean(each_line(|line| format!("2026-03-01T12:00:00.124Z {line}\n")));
    assert_reads_clean(each_line(|line| format!("\\s:bridge,c:1772366400*5B\\{line}\n")));
    assert_reads_clean(each_line(|line| format!("NMEA,{line},1772366400123\n")));
    assert_reads_clean(each_line(|line| format!("\"{line}\" costs $5 # or so\n")));
    assert_reads_clean(each_line(|line| format!("{line}1772366400\n")));
    assert_reads_clean(each_line(|line| format!("<13>gpx-logger: {line}\n")));
    assert_reads_clean(format!("<?xml version='1.0'?><log>\n{}</log>", drive(0..5)));
    assert_reads_clean(format!("# made from a <gpx> file\n{}", drive(0..5)));
}

#[test]
fn binary_messages_between_sentences_change_nothing() {
    let ubx = b"\xb5\x62\x01\x07\x04\x00$*\r$GP\x00\x9a";
    let rtcm_that_ends_like_a_comment = b"\xd3\x00\x04\x3e\n#a";
    for binary in [&ubx[..], rtcm_that_ends_like_a_comment] {
        let log = drive(0..5);
        let mixed = log.split_inclusive('\n').flat_map(|line| [binary, line.as_bytes()].concat());
        assert_reads_clean(mixed.collect::<Vec<_>>());
    }
}

#[test]
fn any_line_ending_or_none_changes_nothing() {
    for ending in ["\r", "\n", "\r\n", "\r\r\n", " \n\n", ""] {
        assert_reads_clean(each_line(|line| format!("{line}{ending}")));
    }
}

#[test]
fn byte_order_marks_and_utf16_change_nothing() {
    for mark in ["\u{feff}", ""] {
        let log = format!("{mark}# {}{}", rmc("110000"), drive(0..5));
        assert_reads_clean(&*log);
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let utf16: Vec<u8> = log.encode_utf16().flat_map(order).collect();
            assert_reads_clean(gzip(&utf16));
            assert_reads_clean(utf16);
        }
    }
}

#[test]
fn gzip_changes_nothing_even_joined_or_cut() {
    assert_reads_clean([gzip(drive(0..2).as_bytes()), gzip(drive(2..5).as_bytes())].concat());
    let packed = gzip(drive(0..5).as_bytes());
    assert_reads_clean(&packed[..packed.len() - 8]);
}

#[test]
fn a_damaged_gzip_gives_its_fixes_and_then_an_error() {
    let mut packed = gzip(drive(0..5).as_bytes());
    let crc = packed.len() - 8;
    packed[crc] ^= 1;
    let reading = read(packed);
    assert_eq!(reading.fixes.len(), 5);
    assert!(reading.error.unwrap().to_string().starts_with("cannot read the log"));
}

#[test]
fn a_first_or_last_line_cut_anywhere_changes_nothing() {
    let (first, last) = (rmc("115959.00"), rmc("120005.00"));
    for cut in 1..first.trim_end().len() {
        assert_reads_clean(format!("{}{}{}", &first[cut..], drive(0..5), &last[..cut]));
        assert_reads_clean(format!("{}\n{}", &first[..cut], drive(0..5)));
    }
}

#[test]
fn a_sentence_in_a_comment_is_no_fix() {
    assert_reads_clean(format!("# Süd {}{}  #{}", rmc("110000"), drive(0..5), rmc("130000")));
}

#[test]
fn a_checksum_may_be_in_lower_case_or_lack_its_leading_zero() {
    assert_reads_clean(each_line(|line| {
        let (body, sum) = line.split_once('*').unwrap();
        format!("{body}*{:x}\n", u8::from_str_radix(sum, 16).unwrap())
    }));
}

#[test]
fn a_log_without_checksums_is_accepted_however_short() {
    assert_reads_clean(without_checksums(&drive(0..5)));
    assert_reads_clean(without_checksums(&drive(0..5)) + "$GPGGA,120005.00,4807.0380,N,011");
    assert_eq!(read(without_checksums(&rmc("120000")).trim_end()).fixes.len(), 1);
}

#[test]
fn a_sentence_without_a_checksum_is_dropped_from_a_log_that_has_them() {
    let bare = |time| without_checksums(&rmc(time));
    let log = [bare("115959"), drive(0..3), bare("120002.5"), drive(3..5)].concat();
    assert_eq!(read(&*log).tally.missing_checksums, 2);
    assert_reads_clean(log);
}

#[test]
fn wrong_checksums_throughout_name_the_flag_that_ignores_them() {
    let log = without_checksums(&drive(0..5)).replace('\n', "*00\n");
    assert!(refusal(&*log).contains("checksums are wrong; --ignore-checksums"));
    let options = Options { ignore_checksums: true, ..Options::default() };
    assert_eq!(read_with(log, options).fixes, read(drive(0..5)).fixes);
}

#[test]
fn a_file_without_a_fix_names_the_likely_cause() {
    assert!(refusal("").ends_with("it is empty"));
    assert!(refusal("<p>$5 a day</p>\n").contains("it is not NMEA"));
    assert!(refusal(b"\xf8\x80\x00x\xfe\x98\x06$\xe6".repeat(50)).contains("baud rate"));
    assert!(refusal(&b"PK\x03\x04\x14\0\0\0"[..]).contains("packed with zip"));
    assert!(refusal(line("GPRMC,,V,,,,,,,,,,N")).contains("says that it has none"));
    assert!(refusal(line("GPGSV,1,1,00")).contains("no sentence with a position"));
    assert!(refusal(rmc("990000")).contains("corrupt"));
}

#[test]
fn the_tally_says_what_was_skipped_and_why() {
    let log = [drive(0..1), rmc("990000"), rmc("120001").replace(",A*", ",D*")].concat();
    assert_eq!(
        read(log).tally.to_string(),
        "1 fix from 6 sentences; skipped 1 sentence with a wrong checksum, \
         1 sentence with a corrupt field"
    );
}

#[test]
fn an_endless_line_is_not_kept_and_hides_nothing() {
    let mut framer = Framer::default();
    framer.push(b"$GPGGA,");
    framer.push(&[b'1'; MAX_SENTENCE_BYTES]);
    assert_eq!(framer.next(), None);
    assert!(!framer.is_in_sentence());

    let endless = b"$GPGGA,".chain(io::repeat(b'1').take(1 << 20)).chain(Cursor::new(drive(0..5)));
    assert_eq!(LogReader::new("the log", endless, LogOptions::default()).flatten().count(), 5);
}
