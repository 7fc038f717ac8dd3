//! The example's button and lamp, with the real `lmc` and stand-ins for libgpiod's tools.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;

use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::{Pid, Signal, kill_process_group};

use super::*;

/// What one version's tools take and print. Debian's 1.6.3 and 2.2.1 accept these arguments.
struct Tools {
    version: &'static str,
    gpiomon: &'static str,
    gpioset: &'static str,
    edge: &'static str,
}

const VERSIONS: [Tools; 2] = [
    Tools {
        version: "1.6.3",
        gpiomon: "--line-buffered --bias=pull-up --falling-edge gpiochip0 17",
        gpioset: "--mode=signal gpiochip0",
        edge: "event: FALLING EDGE offset: 17 timestamp: [    1234.567890123]\n",
    },
    Tools {
        version: "2.2.1",
        gpiomon: "--bias=pull-up --edges=falling --debounce-period=20ms --chip gpiochip0 17",
        gpioset: "--chip gpiochip0",
        edge: "1234.567890123\tfalling\tgpiochip0 17\n",
    },
];

/// The script and all that it has started.
struct Script(Process);

impl Drop for Script {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0.child), Signal::KILL);
    }
}

fn start_script(device: &Device, Tools { version, gpiomon, gpioset, .. }: &Tools) -> Script {
    let monitor = format!(
        r#"[ "$1" != --version ] || exec echo 'gpiomon (libgpiod) v{version}'
        [ "$*" = '{gpiomon}' ] && exec cat edges"#
    );
    // As on a real line, a second holder is refused.
    let set = format!(
        r#"case "$*" in '{gpioset} 27='[01]) ;; *) exit 1 ;; esac
        exec 9>line; flock --nonblock 9 || exit 1
        echo "$*" | sed 's/.*=//' 9>&- >>lamp; exec sleep 600"#
    );
    for (name, body) in [("gpiomon", monitor), ("gpioset", set)] {
        device.write(name, format!("#!/bin/sh\n{body}\n"));
        fs::set_permissions(device.path(name), fs::Permissions::from_mode(0o755)).unwrap();
    }
    let (here, programs) = (device.path(""), Path::new(LMC).parent().unwrap());
    let mut script =
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/button/button.sh"));
    script.env("PATH", format!("{}:{}:/usr/bin:/bin", here.display(), programs.display()));
    script.env("CONFIG", "lmc.toml").current_dir(here).process_group(0);
    Script(Process::spawn(&mut script, &device.path("button.log")))
}

#[test]
fn a_bouncing_press_is_one_alert_and_lights_the_lamp_until_it_is_acknowledged() {
    for tools in &VERSIONS {
        let server = Mock::start(every_fix());
        server.script(|_| Some(Reply::status(503)));
        let device = Device::new(&server.url);
        mkfifoat(CWD, device.path("edges"), Mode::RWXU).unwrap();
        let mut edges = File::options().read(true).write(true).open(device.path("edges")).unwrap();
        let lamp = || fs::read_to_string(device.path("lamp")).unwrap_or_default().replace('\n', "");
        let script = start_script(&device, tools);
        wait_until("a dark lamp", || lamp() == "0");

        // The agent is not even running yet.
        edges.write_all(tools.edge.repeat(5).as_bytes()).unwrap();
        wait_until("a lit lamp", || lamp() == "01");
        let _agent = device.start();
        device.wait_for(|status| status["alerts_waiting"] == 1);
        server.wait_for(3, "POST", "/locationreports");
        assert_eq!(lamp(), "01");

        // After a reboot, the status lights it.
        drop(script);
        let mut script = start_script(&device, tools);
        wait_until("the lamp to be lit again", || lamp().len() > 2 && lamp().ends_with('1'));
        server.behave();
        wait_until("the lamp to go out", || lamp().ends_with("10"));
        assert_eq!(alert_ids(&server).len(), 1);

        drop(edges);
        assert_eq!(script.0.wait().code(), Some(1));
        assert_has(&script.0.log(), "gpiomon has ended");
    }
}
