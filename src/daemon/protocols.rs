//! The list of protocols. No other file outside a protocol's own folders names one.

use super::destination::{Common, Destination, Protocol};
use crate::support::file::{FileError, TextFile};

pub(crate) const PROTOCOLS: &[&dyn Protocol] = &[
    &super::http::Http,
    #[cfg(feature = "sip")]
    &super::sip::Sip,
    #[cfg(not(feature = "sip"))]
    &LeftOut { table: "sip", name: "SIP" },
    &super::traccar::Traccar,
];

/// A protocol that this build lacks. Its feature has the name of its table.
#[cfg_attr(feature = "sip", expect(dead_code, reason = "this build has every protocol"))]
struct LeftOut {
    table: &'static str,
    name: &'static str,
}

impl Protocol for LeftOut {
    fn name(&self) -> &'static str {
        self.name
    }

    fn table(&self) -> &'static str {
        self.table
    }

    fn check_syntax(&self, _: &TextFile) -> Result<(), FileError> {
        Ok(())
    }

    fn load(&self, file: &TextFile, _: &Common) -> Result<Box<dyn Destination>, FileError> {
        let Self { table, name } = self;
        let why = format!("this lmc was built without {name}; build it with the feature `{table}`");
        Err(file.fault(table, why))
    }
}
