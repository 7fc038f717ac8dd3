//! Changes of cell, tracking area, PLMN and broadcast area.

use crate::model::{Edge, Radio, Rule};

/// The radio's first word on a kind of zone sets the state, and is no change.
pub(super) fn fires(rule: &Rule, before: &Radio, after: &Radio) -> bool {
    let known = |kind| before.zones(kind).zip(after.zones(kind));
    match rule {
        Rule::AnyZone(kind) => known(*kind).is_some_and(|(before, after)| before != after),
        Rule::Zone(edge, zone) => {
            let is_entry = *edge == Edge::Enter;
            after.is_in(*zone) == Some(is_entry) && before.is_in(*zone) == Some(!is_entry)
        }
        _ => false,
    }
}
