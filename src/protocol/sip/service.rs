//! The three mission-critical services, which differ in names alone.

use serde::Deserialize;

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Service {
    #[default]
    Mcptt,
    Mcdata,
    Mcvideo,
}

impl Service {
    pub fn name(self) -> &'static str {
        match self {
            Self::Mcptt => "mcptt",
            Self::Mcdata => "mcdata",
            Self::Mcvideo => "mcvideo",
        }
    }

    pub fn location_media_type(self) -> String {
        format!("application/vnd.3gpp.{}-location-info+xml", self.name())
    }

    pub fn info_media_type(self) -> String {
        format!("application/vnd.3gpp.{}-info+xml", self.name())
    }

    pub fn feature_tag(self) -> String {
        format!("+g.3gpp.{}", self.name())
    }

    /// The IMS communication service identifier.
    pub fn icsi(self) -> String {
        format!("urn:urn-7:3gpp-service.ims.icsi.{}", self.name())
    }

    /// The feature tag that names the ICSI (TS 24.229 clause 7.9.2).
    pub fn icsi_tag(self) -> String {
        format!("+g.3gpp.icsi-ref=\"{}\"", self.icsi().replace(':', "%3A"))
    }

    pub fn location_namespace(self) -> String {
        format!("urn:3gpp:ns:{}LocationInfo:1.0", self.name())
    }

    pub fn info_namespace(self) -> String {
        format!("urn:3gpp:ns:{}Info:1.0", self.name())
    }
}
