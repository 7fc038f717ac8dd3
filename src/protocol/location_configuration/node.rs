//! Walks a JSON document while remembering the path, for the parts of the standard that are
//! better read from a table than from a struct each.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::support::json::Invalid;

/// The paths that a reader asked for, those whose whole value it took, and the faults that it skipped.
#[derive(Default)]
pub(crate) struct Trail {
    entered: RefCell<HashSet<Vec<String>>>,
    consumed: RefCell<HashSet<Vec<String>>>,
    skipped: RefCell<Vec<Invalid>>,
}

impl Trail {
    pub fn take_skipped(&self) -> Vec<Invalid> {
        self.skipped.take()
    }
}

#[derive(Clone)]
pub(crate) struct Node<'a> {
    value: &'a Value,
    path: Vec<String>,
    trail: &'a Trail,
}

impl<'a> Node<'a> {
    pub fn root(value: &'a Value, path: &[&str], trail: &'a Trail) -> Self {
        Self { value, path: path.iter().map(|&step| step.to_owned()).collect(), trail }
    }

    pub fn fault(&self, reason: impl fmt::Display) -> Invalid {
        Invalid::at(self.path.clone(), reason)
    }

    /// Notes a fault and goes on, so that one bad part does not hide the good ones.
    pub fn skip_fault<T>(&self, result: Result<T, Invalid>) -> Option<T> {
        result.map_err(|fault| self.trail.skipped.borrow_mut().push(fault)).ok()
    }

    /// For a reader that takes all or nothing.
    pub fn check_none_skipped(&self) -> Result<(), Invalid> {
        self.trail.take_skipped().into_iter().next().map_or(Ok(()), Err)
    }

    pub fn check_is_object(&self) -> Result<(), Invalid> {
        self.value.is_object().then_some(()).ok_or_else(|| self.fault("must be an object"))
    }

    /// Whether it has members, and no reader asked for any of them.
    pub fn is_wholly_unknown(&self) -> bool {
        let is_known =
            |(name, value)| self.trail.entered.borrow().contains(&self.child(name, value).path);
        self.value
            .as_object()
            .is_some_and(|members| !members.is_empty() && !members.iter().any(is_known))
    }

    pub fn missing(&self, name: &str) -> Invalid {
        self.child(name, &Value::Null).fault("is missing")
    }

    /// A member, unless it is absent or null.
    pub fn get(&self, name: &str) -> Result<Option<Self>, Invalid> {
        Ok(self.member(name)?.filter(|member| !member.value.is_null()))
    }

    /// Whether the member is there, even as null.
    pub fn has(&self, name: &str) -> Result<bool, Invalid> {
        Ok(self.member(name)?.is_some())
    }

    pub fn optional<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, Invalid> {
        self.get(name)?.map(|member| member.parse()).transpose()
    }

    pub fn required<T: DeserializeOwned>(&self, name: &str) -> Result<T, Invalid> {
        self.optional(name)?.ok_or_else(|| self.missing(name))
    }

    /// A whole number from `least` to `most`.
    pub fn number(&self, name: &str, least: u32, most: u32) -> Result<Option<u32>, Invalid> {
        let Some(member) = self.get(name)? else { return Ok(None) };
        // Many programs write 10 as 10.0.
        let whole = member.value.as_f64().filter(|number| number.fract() == 0.0);
        let number = whole.and_then(|number| u32::try_from(number as i64).ok());
        match number.filter(|number| (least..=most).contains(number)) {
            None => Err(member.fault(format!("must be a whole number from {least} to {most}"))),
            number => Ok(number),
        }
    }

    pub fn seconds(&self, name: &str, least: u32) -> Result<Option<Duration>, Invalid> {
        Ok(self.number(name, least, u32::MAX)?.map(|seconds| Duration::from_secs(seconds.into())))
    }

    /// The items of a member that is an array; none if it is absent.
    pub fn list(&self, name: &str, most: usize) -> Result<Vec<Self>, Invalid> {
        let Some(member) = self.get(name)? else { return Ok(Vec::new()) };
        let items = member.value.as_array().ok_or_else(|| member.fault("must be an array"))?;
        if items.len() > most {
            return Err(member.fault(format!("has more than {most} items")));
        }
        Ok(items.iter().enumerate().map(|(index, item)| member.child(index, item)).collect())
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Invalid> {
        self.trail.consumed.borrow_mut().insert(self.path.clone());
        serde_path_to_error::deserialize(self.value).map_err(|error| {
            let mut invalid = Invalid::from(error);
            invalid.member.splice(..0, self.path.iter().cloned());
            invalid
        })
    }

    /// The first member below this one that no reader asked for.
    pub fn first_unknown(&self) -> Option<Invalid> {
        if self.trail.consumed.borrow().contains(&self.path) {
            return None;
        }
        match self.value {
            Value::Array(items) => items
                .iter()
                .enumerate()
                .find_map(|(index, item)| self.child(index, item).first_unknown()),
            Value::Object(members) => members.iter().find_map(|(name, value)| {
                let member = self.child(name, value);
                if self.trail.entered.borrow().contains(&member.path) {
                    member.first_unknown()
                } else {
                    Some(member.fault("unknown member"))
                }
            }),
            _ => None,
        }
    }

    fn member(&self, name: &str) -> Result<Option<Self>, Invalid> {
        self.check_is_object()?;
        let member = self.value.get(name).map(|value| self.child(name, value));
        self.trail.entered.borrow_mut().extend(member.iter().map(|member| member.path.clone()));
        Ok(member)
    }

    fn child(&self, step: impl ToString, value: &'a Value) -> Self {
        let path = self.path.iter().cloned().chain([step.to_string()]).collect();
        Self { value, path, trail: self.trail }
    }
}
