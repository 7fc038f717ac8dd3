//! What must hold for any document. The property tests and the fuzzer both run it.

use crate::protocol::sip::service::Service;
use crate::protocol::sip::xml::{Configured, Instruction, XmlError, read, read_alert_news};

pub fn check(bytes: &[u8]) {
    let is_fit_for_header =
        |line: &str| line.bytes().all(|it| (b' '..=b'~').contains(&it) && it != b'"');
    let check_refusal = |error: XmlError| assert!(is_fit_for_header(&error.to_string()));
    for service in [Service::Mcptt, Service::Mcdata] {
        read_alert_news(service, bytes).err().into_iter().for_each(check_refusal);
        let mut configured = Configured::default();
        for instruction in read(service, bytes).map_err(check_refusal).unwrap_or_default() {
            if let Instruction::Configuration(change) = instruction {
                configured = configured.apply(change).map_err(check_refusal).unwrap_or(configured);
            }
        }
        let problems = [configured.problems(), configured.silences()].concat();
        assert!(problems.iter().all(|it| is_fit_for_header(it)));
        let stored: Configured =
            serde_json::from_value(serde_json::to_value(&configured).unwrap()).unwrap();
        assert_eq!(stored.configuration(None), configured.configuration(None));
    }
}
