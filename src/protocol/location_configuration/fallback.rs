//! The operator's own configuration, for a device that has yet to get one from a server.

use std::str::FromStr;

use serde_json::{Value, json};

use super::document::ConfigurationDocument;
use crate::model::Configuration;
use crate::support::json::{self, Invalid};

/// What to report until a server has said so. Parse it from the JSON of a LocationConfiguration.
///
/// ```
/// let json = r#"{"triggeringCriteria": {"periodicReport": {"periodicReport": 10}}}"#;
/// assert!(json.parse::<mcloc::Fallback>().is_ok());
/// assert!("{}".parse::<mcloc::Fallback>().is_err());
/// ```
#[derive(Debug, Clone)]
pub struct Fallback(ConfigurationDocument);

/// Why a text is no [`Fallback`]. It names the member at fault.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct FallbackError(pub(crate) Invalid);

impl FromStr for Fallback {
    type Err = FallbackError;

    /// An unknown member is taken for a typo, and so is a configuration that has no trigger.
    fn from_str(text: &str) -> Result<Self, FallbackError> {
        read(text.trim_start_matches('\u{feff}')).map(Self).map_err(FallbackError)
    }
}

impl Fallback {
    pub(crate) fn document(&self) -> &ConfigurationDocument {
        &self.0
    }

    pub(crate) fn configuration(&self) -> Configuration {
        self.0.read_leniently().0
    }
}

fn read(text: &str) -> Result<ConfigurationDocument, Invalid> {
    let document: ConfigurationDocument = json::decode(text.as_bytes())?;
    document.check_strictly()?;
    let configuration = document.read_leniently().0;
    if !configuration.has_triggers() {
        return Err(Invalid::new("triggeringCriteria", "a fallback needs at least one trigger"));
    }
    let mut whole = Value::from(document.merged_with(None)?);
    // Off-network criteria alone would read as a cancellation, which holds alerts back.
    if configuration.is_cancelled {
        whole["triggeringCriteria"] = json!({});
    }
    Ok(whole.into())
}
