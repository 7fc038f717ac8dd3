//! Commands and flags.

use super::*;
use crate::common::LMS;

/// Arguments are read in order, so a last `--help` checks them all and runs nothing.
fn is_accepted(line: &str) -> bool {
    let (program, arguments) = line.split_once(' ').unwrap();
    let mut command = Command::new(if program == "lms" { LMS } else { LMC });
    finish(command.args(arguments.split(' ')).arg("--help")).code == Some(0)
}

#[test]
fn every_command_and_flag_is_accepted() {
    for line in entries("commands.txt") {
        assert!(is_accepted(&line), "{line}");
    }
    for line in ["lmc fly", "lmc demo --fast", "lmc export --format kml", "lmc event panic"] {
        assert!(!is_accepted(line), "{line}");
    }
}
