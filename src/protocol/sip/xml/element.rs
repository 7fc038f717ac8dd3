//! An element as the server meant it: without prefixes, comments and `anyExt` around its children.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::support::limits::MAX_ID_BYTES;

/// Why an element cannot be used.
#[derive(Debug)]
pub(super) enum Fault {
    /// The element breaks the schema in a way that leaves its meaning unknown.
    Invalid(String),
    /// The element is well formed, but the agent can do nothing with it.
    Unusable(String),
}

/// Stores keep this as JSON, so its members never change.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Element {
    /// `@name` for an attribute, and `{namespace}name` in a foreign namespace.
    pub name: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub text: String,
    /// The element's attributes, and then its child elements.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub children: Vec<Element>,
}

pub(super) const TRIGGER_ID: &str = "@TriggerId";

impl Element {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    /// Renames a child of the root, so that an instruction can list it as a problem and never
    /// takes it for a part of its own.
    pub fn beside(self) -> Self {
        Self::named(&format!("location-info/{}", self.name))
    }

    /// Ignores case, which servers get wrong. No two names of the schema differ in case alone.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub fn is_any(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.is(name))
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.is(name))
    }

    pub fn child_mut(&mut self, name: &str) -> Option<&mut Self> {
        self.children.iter_mut().find(|child| child.is(name))
    }

    pub fn take(&mut self, name: &str) -> Option<Self> {
        let index = self.children.iter().position(|child| child.is(name))?;
        Some(self.children.remove(index))
    }

    pub fn required(&self, name: &str) -> Result<&Self, Fault> {
        self.child(name).ok_or_else(|| self.invalid(&format!("has no {name}")))
    }

    pub fn text_of(&self, name: &str) -> Option<&str> {
        self.child(name).map(|child| child.text.as_str())
    }

    /// Reads an id that the agent will repeat in its reports.
    pub fn id(&self, name: &str) -> Result<Option<&str>, Fault> {
        match self.text_of(name) {
            Some(id) if id.len() > MAX_ID_BYTES => {
                Err(self.invalid(&format!("has an id of more than {MAX_ID_BYTES} bytes")))
            }
            id => Ok(id),
        }
    }

    pub fn number(&self, range: RangeInclusive<u32>) -> Result<u32, Fault> {
        let number = self.text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            self.is_not(&format!("a whole number from {} to {}", range.start(), range.end()))
        })
    }

    pub fn is_not(&self, expected: &str) -> Fault {
        self.invalid(&format!("is '{:.48}', not {expected}", self.text))
    }

    pub fn invalid(&self, why: &str) -> Fault {
        Fault::Invalid(format!("{} {why}", self.name.trim_start_matches('@')))
    }

    /// The name of the element in an error or a problem.
    pub fn label(&self) -> String {
        match (self.name.strip_prefix('@'), self.text_of(TRIGGER_ID)) {
            (Some(name), _) => format!("the attribute {name:.80}"),
            (None, Some(id)) => format!("{:.80} '{id:.40}'", self.name),
            (None, None) => format!("{:.80}", self.name),
        }
    }
}
