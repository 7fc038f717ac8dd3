//! Certificates that end, and files that change under a running program.

use rcgen::KeyPair;

use super::tls::{Authority, FAR_FUTURE, HERE, MUTUAL, Papers, TRUST, days_from_now, device_of};
use super::*;

fn ending_in(authority: &Authority, days: i64) -> Papers {
    let (mut params, key) = (days_from_now(-100).1, KeyPair::generate().unwrap());
    params.not_after = days_from_now(days).1.not_before;
    Papers(params.signed_by(&key, &authority.0).unwrap().pem(), key.serialize_pem())
}

fn install(device: &Device, Papers(certificate, key): Papers) {
    device.write("own.pem", certificate);
    device.write("own.key", key);
}

#[test]
fn a_new_authority_needs_no_restart() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let server = new.issue(HERE, FAR_FUTURE).serve(None);
    let device = device_of(&old, &server.url, TRUST);
    let _agent = device.start();
    device.wait_for(|status| says(&status["reason"], "no trusted authority"));
    device.write("ca.pem", new.0.pem());
    device.wait_until_configured();
}

#[test]
fn an_expired_certificate_is_named_and_its_successor_is_used_in_either_order_of_the_files() {
    for order in [["own.pem", "own.key"], ["own.key", "own.pem"]] {
        let ours = Authority::new("ours");
        let server = ours.issue(HERE, FAR_FUTURE).serve(Some(&ours));
        let device = device_of(&ours, &server.url, MUTUAL);
        install(&device, ending_in(&ours, -1));
        let _agent = device.start();
        let status = device.wait_for(|status| says(&status["reason"], "refuses the certificate"));
        assert!(says(&status["problems"], "server.tls.cert-file expired at"), "{status}");

        let Papers(certificate, key) = ours.issue(HERE, FAR_FUTURE);
        let write = |name| device.write(name, if name == "own.pem" { &certificate } else { &key });
        write(order[0]);
        assert!(says(&device.status()["problems"], "is not the key of cert-file"));
        write(order[1]);
        device.wait_until_configured();
        assert_eq!(device.status()["problems"].to_string().find("tls"), None);
    }
}

#[test]
fn a_front_end_that_refuses_an_expired_certificate_with_400_gets_the_new_one_on_a_new_connection() {
    let ours = Authority::new("ours");
    let server = ours.issue(HERE, FAR_FUTURE).serve(None);
    server.script(|_| Some(Reply::bytes(400, "<html>The SSL certificate error</html>")));
    let link = Proxy::to(&server.url["https://".len()..]);
    let device = device_of(&ours, &link.url.replace("http:", "https:"), MUTUAL);
    install(&device, ending_in(&ours, -1));
    let _agent = device.start();
    device.wait_for(|status| {
        says(&status["reason"], "400 Bad Request (the certificate in server.tls")
    });
    server.wait_for(10, "POST", "");
    let before = link.connections();
    assert!(before <= 2, "{before}");
    install(&device, ours.issue(HERE, FAR_FUTURE));
    wait_until("a new connection", || link.connections() > before);
}

#[test]
fn the_status_warns_30_days_before_a_certificate_ends() {
    let ours = Authority::new("ours");
    let server = ours.issue(HERE, FAR_FUTURE).serve(Some(&ours));
    let device = device_of(&ours, &server.url, MUTUAL);
    let _agent = device.start();
    for (days, is_warned) in [(32, false), (29, true), (400, false)] {
        install(&device, ending_in(&ours, days));
        let problems = &device.status()["problems"];
        for table in ["server", "callback"] {
            let words = format!("the certificate in {table}.tls.cert-file expires at");
            assert_eq!(says(problems, &words), is_warned, "{problems}");
        }
    }
}

#[test]
fn while_a_file_is_broken_new_connections_use_what_it_held_before() {
    let ours = Authority::new("ours");
    let server = ours.issue(HERE, FAR_FUTURE).serve(Some(&ours));
    let device = device_of(&ours, &server.url, MUTUAL);
    let _agent = device.start();
    device.wait_until_configured();
    for name in ["ca.pem", "own.pem", "own.key"] {
        let whole = std::fs::read(device.path(name)).unwrap();
        for broken in [Some(&whole[..99]), None] {
            device.event("link-down");
            match broken {
                Some(part) => device.write(name, part),
                None => std::fs::remove_file(device.path(name)).unwrap(),
            }
            device.event("link-up");
            let status = device.wait_for(|status| status["link"] == "on-network");
            assert!(says(&status["problems"], &format!("-file: {name}: ")), "{status}");
        }
        device.write(name, whole);
        assert!(!says(&device.status()["problems"], name));
    }
}

#[test]
fn the_callbacks_and_the_reference_server_show_their_new_certificates() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let server = Mock::start(every_fix());
    let own = "tls = { cert-file = 'own.pem', key-file = 'own.key' }";
    let device = device_of(&old, &server.url, &format!("callback.{own}"));
    let lms =
        Lms::start(&every_fix(), &own.replace("own.", &device.path("own.").to_string_lossy()));
    let _agent = device.start();
    let urls = [server.callback("locationRequestUri"), lms.url.clone()];
    let trusts = |authority: &Authority| {
        urls.each_ref().map(|url| authority.caller(None).get(url).send().is_ok())
    };
    assert_eq!([trusts(&old), trusts(&new)], [[true; 2], [false; 2]]);
    new.equip(&device);
    assert_eq!([trusts(&old), trusts(&new)], [[false; 2], [true; 2]]);
}
