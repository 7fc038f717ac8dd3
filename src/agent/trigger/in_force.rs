//! Which criteria hold in which state (TS 23.280 table 10.9.2.1-1).

use std::time::Duration;

use crate::model::{Adaptive, Area, Configuration, Rule, Trigger};

/// The part of the configuration that a trigger comes from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Scope {
    OnNetwork,
    OffNetwork,
}

pub(crate) struct InForce<'a> {
    on_network: &'a [Trigger],
    off_network: &'a [Trigger],
    /// Off-network criteria have none.
    minimum_interval: Duration,
    is_rrc_inactive: bool,
}

impl<'a> InForce<'a> {
    pub fn new(
        configuration: &'a Configuration,
        is_off_network: bool,
        is_emergency: bool,
        is_rrc_inactive: bool,
    ) -> Self {
        let Configuration { normal, emergency, off_network, .. } = configuration;
        let off_network = off_network.as_deref().filter(|_| is_off_network);
        let (on_network, minimum_interval) = if is_emergency {
            (
                emergency.criteria.as_deref().or(normal.criteria.as_deref()),
                emergency.minimum_interval,
            )
        } else if off_network.is_some() {
            (None, Duration::ZERO)
        } else {
            (normal.criteria.as_deref(), normal.minimum_interval)
        };
        Self {
            on_network: on_network.unwrap_or_default(),
            off_network: off_network.unwrap_or_default(),
            minimum_interval,
            is_rrc_inactive,
        }
    }

    pub fn triggers(&self) -> impl Iterator<Item = (Scope, &'a Trigger)> {
        let off_network = self.off_network.iter().map(|trigger| (Scope::OffNetwork, trigger));
        off_network.chain(self.on_network.iter().map(|trigger| (Scope::OnNetwork, trigger)))
    }

    pub(super) fn names_area(&self, scope: Scope, area: &Area) -> bool {
        let criteria = if scope == Scope::OnNetwork { self.on_network } else { self.off_network };
        criteria.iter().any(|it| matches!(&it.rule, Rule::Area { area: a, .. } if a == area))
    }

    pub(super) fn minimum_interval(&self, scope: Scope) -> Duration {
        if scope == Scope::OnNetwork { self.minimum_interval } else { Duration::ZERO }
    }

    pub(super) fn adaptive(&self) -> impl Iterator<Item = (Scope, Adaptive)> {
        self.triggers()
            .filter_map(|(scope, trigger)| Some((scope, self.adaptive_values(&trigger.rule)?)))
    }

    pub(super) fn adaptive_values(&self, rule: &Rule) -> Option<Adaptive> {
        let Rule::Adaptive { normal, rrc_inactive } = rule else { return None };
        Some(if self.is_rrc_inactive { *rrc_inactive } else { *normal })
    }
}
