//! GPX as phones, watches and planners save it.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::*;
use crate::input::gpx::selection::MAX_WAITING;
use crate::model::{FixType, Position};

fn plain() -> String {
    gpx(&track(&timed("trkpt", 0..3)))
}

#[track_caller]
fn assert_reads_as_plain(file: impl Into<Vec<u8>>) {
    let reading = read(file);
    assert_eq!(reading.seconds(), [0, 1, 2]);
    assert_eq!(reading.fixes, read(plain()).fixes);
}

#[test]
fn what_a_point_does_not_say_is_absent() {
    let bare = Fix::new(NOON, Position::new(48.5, 11.25).unwrap());
    assert_eq!(fix_with(""), bare);
    assert_eq!(fix_with("<ele/><speed> </speed><geoidheight>47</geoidheight><vdop>1</vdop>"), bare);
    let unknown = "<ele>NaN</ele><speed>-1</speed><course>-1</course><hdop>0</hdop><sat>-1</sat>";
    assert_eq!(fix_with(unknown), bare);
    assert_eq!(fix_with("<link><speed>3</speed></link><desc>SIMULATED</desc>"), bare);
    assert_eq!(fix_with("<extensions><speed>fast</speed><time>now</time></extensions>"), bare);
}

#[test]
fn each_element_of_gpx_1_0_is_read() {
    let fix = fix_with(
        "<ele>520.5</ele><course>360</course><speed>4.5</speed><geoidheight>47</geoidheight>\
         <fix>dgps</fix><sat>11</sat><hdop>0.8</hdop><vdop>2</vdop><pdop>9</pdop>",
    );
    assert_eq!((fix.alt_msl_m, fix.alt_hae_m), (Some(520.5), Some(567.5)));
    assert_eq!((fix.speed_mps, fix.bearing_deg), (Some(4.5), Some(0.0)));
    assert_eq!((fix.fix_type, fix.satellites_used), (Some(FixType::Differential), Some(11)));
    assert_eq!((fix.hdop, fix.accuracy_m), (Some(0.8), Some(4.0)));
    assert_eq!(fix.vertical_accuracy_m, Some(10.0));
}

#[test]
fn speed_course_and_accuracy_come_from_extensions() {
    for extension in [
        "<ns3:TrackPointExtension><ns3:hr>120</ns3:hr><ns3:speed>4.5</ns3:speed>\
         <ns3:bearing>10</ns3:bearing><ns3:course>90</ns3:course></ns3:TrackPointExtension>",
        "<osmand:speed>4.5</osmand:speed><osmand:heading>10</osmand:heading>\
         <osmand:bearing>90</osmand:bearing>",
        "<power>200</power><speed>4.5</speed><course>90</course>",
    ] {
        let fix = fix_with(&format!("<extensions>{extension}</extensions>"));
        assert_eq!((fix.speed_mps, fix.bearing_deg), (Some(4.5), Some(90.0)), "{extension}");
    }
    let fix =
        fix_with("<ele>1</ele><hdop>9</hdop><extensions><hAcc>2</hAcc><vAcc>3</vAcc></extensions>");
    assert_eq!((fix.accuracy_m, fix.vertical_accuracy_m), (Some(2.0), Some(3.0)));
}

#[test]
fn a_point_without_a_fix_is_an_epoch_without_one() {
    let none = timed("trkpt", [1]).replace("<ele>", "<fix>none</fix><ele>");
    let nowhere = timed("trkpt", [2]).replace("48.5", "0").replace("11.25", "0.0");
    let reading = read(gpx(&track(&[timed("trkpt", [0]), none, nowhere].concat())));
    assert_eq!((reading.seconds(), reading.epochs.len()), (vec![0], 3));
    assert_eq!(reading.tally.void_epochs, 2);
}

#[test]
fn encodings_and_gzip_change_nothing() {
    let named = plain().replace("<trk>", "<trk><name>Süd</name><größe/>");
    let latin1: Vec<u8> = named.chars().map(|c| c as u8).collect();
    let mut files = vec![latin1];
    for text in [format!("\u{feff}{named}"), named] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            files.push(text.encode_utf16().flat_map(order).collect());
        }
        files.push(text.into());
    }
    for file in files {
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        gzip.write_all(&file).unwrap();
        assert_reads_as_plain(gzip.finish().unwrap());
        assert_reads_as_plain(file);
    }
}

#[test]
fn the_ways_to_write_xml_change_nothing() {
    for (old, new) in [
        ("\n", ""),
        ("\n", "\r"),
        ("\"", "'"),
        ("<?xml", "\r\n <?xml"),
        ("<?xml version=\"1.0\" encoding=\"UTF-8\"?>", ""),
        (" xmlns=\"http://www.topografix.com/GPX/1/1\"", ""),
        ("<gpx ", "<!-- a <trkpt> -->\n<?style x?><!DOCTYPE gpx [<!ENTITY a 'b>'>]><gpx\n"),
        ("lat=\"48.5\" lon=\"11.25\"", "lon = \" +1.125e1\"\n\tid=\"a>b\" lat=\"&#52;8.5\""),
        (">520<", ">\n  <![CDATA[52]]><!-- m -->&#x30;\n<"),
        ("<trk>", "<trk><name>Fish & chips &nbsp;&amp;</name><desc><![CDATA[<trkpt>]]></desc>"),
        ("<trk>", "<metadata><time>2030-01-01T00:00:00Z</time></metadata><trk>"),
        ("<trk>", "<extensions><trkpt lat='1' lon='1'/><wpt/></extensions><trk><extensions/>"),
        ("</trkpt>", "</trkpt></trkseg><trkseg/><trkseg>"),
        ("</trkpt>", "</trkpt></trkseg></trk><trk><trkseg>"),
        ("</gpx>\n", "</gpx>\0\0\0"),
    ] {
        assert!(plain().contains(old), "{old}");
        assert_reads_as_plain(plain().replace(old, new));
    }
    let prefixed = plain().replace('<', "<g:").replace("<g:/", "</g:").replace("<g:?", "<?");
    assert_reads_as_plain(prefixed);
    assert_reads_as_plain(gpx(&track(&timed("trkpt", 0..2))) + &gpx(&track(&timed("trkpt", [2]))));
}

#[test]
fn tracks_count_before_routes_and_routes_before_waypoints() {
    let waypoints = timed("wpt", 20..22) + "<wpt lat='1' lon='2'><time>2009</time></wpt>";
    let route = format!("<rte>{}</rte>", timed("rtept", 10..12));
    let track = track(&timed("trkpt", 0..2));
    for content in [[&*waypoints, &route, &track], [&track, &route, &waypoints]] {
        let reading = read(gpx(&content.concat()));
        assert_eq!(reading.seconds(), [0, 1]);
        let tally = "2 fixes from 7 points; skipped 5 points beside the track";
        assert_eq!(reading.tally.to_string(), tally);
    }
    assert_eq!(read(gpx(&(waypoints.clone() + &route))).seconds(), [10, 11]);
    assert_eq!(read(gpx(&waypoints)).seconds(), [20, 21]);
}

#[test]
fn a_route_too_long_to_wait_is_read_whole() {
    let length = MAX_WAITING as u64 + 5;
    let reading = read(gpx(&format!("<rte>{}</rte>", timed("rtept", 0..length))));
    assert_eq!(reading.seconds(), Vec::from_iter(0..length as i64));
}
