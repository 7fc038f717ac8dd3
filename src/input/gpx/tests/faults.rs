//! Files that are damaged, hostile, or no GPX.

use std::io;

use super::*;

/// With two sound points, and then this on line 5.
fn after_two_points(line: &str) -> String {
    gpx(&track(&format!("{}{line}\n{}", timed("trkpt", 0..2), timed("trkpt", [3]))))
}

#[test]
fn a_fault_is_an_error_with_its_line_after_the_fixes_before_it() {
    let point = |children| format!("<trkpt lat='1' lon='2'>{children}</trkpt>");
    for (line, reason) in [
        ("<trkpt lat='1'/>", "<trkpt> has no lon"),
        ("<trkpt lat='48,5' lon='2'/>", "lat is \"48,5\", not a number"),
        ("<trkpt lat='91' lon='2'/>", "lat 91.0 and lon 2.0 are no position"),
        ("<trkpt lat='1' lon='NaN'/>", "lat 1.0 and lon NaN are no position"),
        ("<trkpt lat=1 lon=2/>", "the attributes of <trkpt> are not written as"),
        ("<trkpt lat=\"1 lon=\"2\">", "a tag, quote, comment or CDATA section is never closed"),
        ("<!-- a pause", "a tag, quote, comment or CDATA section is never closed"),
        ("<!pause>", "<! begins no comment"),
        (&point("<time>1.3.2026 12:00</time>"), "time is \"1.3.2026 12:00\", not a time"),
        (&point("<time>2026-02-30T12:00:00Z</time>"), "time is \"2026-02-30T12:00:00Z\""),
        (&point("<ele>5\x1b[m</ele>"), "ele is \"5\\u{1b}[m\", not a number"),
        (&point("<ele>5</time>"), "expected </ele>, found </time>"),
        (&point("<trkpt lat='1' lon='2'/>"), "<trkpt> begins, and the point before it has no end"),
    ] {
        for line_end in ["\n", "\r\n", "\r"] {
            let reading = read(after_two_points(line).replace('\n', line_end));
            let refusal = reading.refusal();
            assert!(refusal.starts_with(&format!("a.gpx, line 5: {reason}")), "{refusal}");
            assert_eq!(reading.fixes.len(), 2);
        }
    }
}

#[test]
fn a_fault_far_into_a_file_has_its_line_or_else_its_point() {
    let file = gpx(&track(&(timed("trkpt", 0..2000) + "<trkpt/>")));
    assert_eq!(read(&*file).refusal(), "a.gpx, line 2003: <trkpt> has no lat");
    let refusal = read(file.replace('\n', "")).refusal();
    assert_eq!(refusal, "a.gpx, line 1: <trkpt> has no lat (after point 2000)");
}

#[test]
fn a_file_cut_anywhere_gives_its_whole_points() {
    let file = after_two_points("<!-- a pause --><desc><![CDATA[<b>Süd</b>]]></desc>");
    for length in "<?".len()..file.len() {
        let cut = &file.as_bytes()[..length];
        let whole = String::from_utf8_lossy(cut).matches("</trkpt>").count();
        // A file system may fill what was never written with zeros.
        for reading in [read(cut), read([cut, &[0; 40]].concat())] {
            match whole {
                0 => assert!(reading.refusal().contains("cut short before"), "{length}"),
                _ => assert_eq!(reading.seconds(), [0, 1, 3][..whole], "{length}"),
            }
        }
    }
}

#[test]
fn a_file_without_a_journey_says_what_it_has() {
    for (file, cause) in [
        ("<gpx/>".into(), "GPX without a track"),
        (gpx(&track("")), "GPX without a track"),
        (gpx("<wpt lat='1' lon='2'/>"), "only waypoints"),
        (with_children("<fix>none</fix>"), "says that it has none"),
        ("<?xml version='1.0'?>\n<kml/>".into(), "line 2: it is XML, but <kml> and not <gpx>"),
        ("lat,lon\n1,2\n".into(), "not NMEA 0183 or GPX"),
    ] {
        let refusal = read(file).refusal();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_huge_text_is_passed_over() {
    let file = after_two_points("<desc>@</desc>");
    let (head, tail) = file.split_once('@').unwrap();
    let text = io::repeat(b'a').take(8 << 20);
    let input = Cursor::new(head.to_owned()).chain(text).chain(Cursor::new(tail.to_owned()));
    assert_eq!(Reading::of(input, LogOptions::default()).seconds(), [0, 1, 3]);
}

#[test]
fn endless_markup_is_refused_and_not_kept() {
    for opening in ["<", "<a b='", "<!--", "<![CDATA[", "<!DOCTYPE gpx [", "<?"] {
        let endless = Cursor::new(format!("<gpx>\n{opening}")).chain(io::repeat(b'a'));
        let refusal = Reading::of(endless, LogOptions::default()).refusal();
        assert!(refusal.contains("line 2") && refusal.contains("within 1 MiB"), "{refusal}");
    }
    assert!(read(gpx(&"<a>".repeat(100))).refusal().contains("nested more than 64"));
    assert!(read(gpx(&format!("<{}>", "a".repeat(300)))).refusal().contains("256 bytes"));
}

#[test]
fn the_entities_of_a_dtd_are_not_expanded() {
    let dtd = "<!DOCTYPE gpx [<!ENTITY a '5'><!ENTITY b '&a;&a;'><!ENTITY c SYSTEM 'c.txt'>]><gpx ";
    let file = |children| with_children(children).replace("<gpx ", dtd);
    assert_eq!(read(file("<name>&b;&c;</name>")).seconds(), [0]);
    assert!(read(file("<ele>&b;</ele>")).refusal().contains("ele is \"&b;\""));
}
