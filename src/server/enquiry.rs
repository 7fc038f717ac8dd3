//! Takes on requests and subscriptions (TS 23.280 clauses 10.9.2.3 and 10.9.2.13).

use std::cmp::Reverse;
use std::time::Duration;

use http::StatusCode;
use tracing::info;

use super::access::{forbidden, not_found};
use super::order::{HeldAnswer, Kind, Leg, Order, Progress, Stage};
use super::route::{Visit, created};
use super::selection::Selection;
use super::store::Place;
use super::target::Targets;
use super::{Caller, Server};
use crate::model::{HistoryFilter, Timestamp};
use crate::protocol::http::wire::information::{Enquiry, INFORMATION_API};
use crate::support::exchange::{Response, empty_response, json_response};
use crate::support::json::Invalid;
use crate::support::problem::Problem;

const MAX_ORDERS_OF_A_CALLER: usize = 1024;
const LONGEST_SUBSCRIPTION: Duration = Duration::from_secs(86_400);

impl Server {
    pub(super) fn request(&mut self, visit: &Visit) -> Result<(), Problem> {
        let mut asked = Enquiry { expires: None, ..self.read_enquiry(visit)? };
        let kind = match asked {
            Enquiry { history: Some(_), .. } => Kind::History,
            Enquiry { status: Some(true), .. } => Kind::Status,
            _ => Kind::Location,
        };
        let targets = self.resolve(&visit.caller, &asked, kind)?;
        let id = self.new_id();
        asked.ext.request_id = Some(id.clone());
        let uri = visit.uri_of(&self.settings, &format!("{INFORMATION_API}/requests/{id}"));
        let answer = HeldAnswer { ticket: visit.ticket, response: created(&uri, &asked) };
        let order = self.new_order(&visit.caller, kind, asked, targets, None)?;
        self.take_on(&id, order, Some(answer));
        Ok(())
    }

    /// With `updates`, gives that subscription new terms.
    pub(super) fn subscribe(
        &mut self,
        visit: &Visit,
        updates: Option<&str>,
    ) -> Result<(), Problem> {
        let updates = updates.map(|id| self.own_order(visit, id, true)).transpose()?;
        let asked = self.read_enquiry(visit)?;
        let expires = match asked.expires {
            None => Err(Invalid::new("expTime", "is missing")),
            Some(time) if time <= self.now.time => Err(Invalid::new("expTime", "is in the past")),
            Some(time) => Ok(time.min(self.now.time + LONGEST_SUBSCRIPTION)),
        }?;
        let asked = Enquiry {
            expires: Some(expires),
            refresh: false,
            history: None,
            status: None,
            ..asked
        };
        let mut targets = self.resolve(&visit.caller, &asked, Kind::Subscription)?;
        // Who is meant is decided for each report, as aliases move between devices.
        targets.legs.clear();
        let id = self.new_id();
        let uri = visit.uri_of(&self.settings, &format!("{INFORMATION_API}/subscriptions/{id}"));
        let response = match updates {
            Some(_) => json_response(StatusCode::OK, &asked),
            None => created(&uri, &asked),
        };
        let order = self.new_order(&visit.caller, Kind::Subscription, asked, targets, updates)?;
        self.take_on(&id, order, Some(HeldAnswer { ticket: visit.ticket, response }));
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, visit: &Visit, id: &str) -> Result<Response, Problem> {
        self.remove_order(&self.own_order(visit, id, true)?);
        Ok(empty_response(StatusCode::NO_CONTENT))
    }

    /// The id, if it is that of one of the caller's subscriptions, or else requests.
    pub(super) fn own_order(
        &self,
        visit: &Visit,
        id: &str,
        is_subscription: bool,
    ) -> Result<String, Problem> {
        let id = id.to_owned();
        let noun = if is_subscription { "subscription" } else { "request" };
        let order = self.state.orders.get(&id).filter(|order| {
            (order.kind == Kind::Subscription) == is_subscription
                && order.stage != Stage::Forwarding
        });
        match order {
            Some(order) if order.owner == visit.caller.name() => Ok(id),
            Some(_) => Err(forbidden(format!("this {noun} is another caller's"))),
            None => Err(not_found(format!("no such {noun}; it may have expired"))),
        }
    }

    /// Reads an enquiry, and makes its `ext` say who really asks.
    fn read_enquiry(&self, visit: &Visit) -> Result<Enquiry, Problem> {
        let mut asked: Enquiry = visit.read()?;
        asked.check()?;
        let member = "locationNotificationUri";
        self.settings.check_callback(&visit.caller, visit.peer, member, &asked.notification_uri)?;
        let ext = &mut asked.ext;
        (ext.request_id, ext.cancelled) = (None, None);
        let named = &mut ext.requesting_mc_service_id;
        match &visit.caller {
            // Only a partner speaks for others.
            Caller::User(user) if !named.as_ref().is_some_and(|id| user.ids.contains(id)) => {
                *named = Some(user.name().clone());
            }
            Caller::Partner(_) if named.as_ref().is_some_and(|id| self.is_local(id)) => {
                return Err(forbidden(
                    "ext.requestingMcServiceId: a user of this system, not the partner's",
                ));
            }
            _ => {}
        }
        Ok(asked)
    }

    pub(super) fn new_order(
        &mut self,
        caller: &Caller,
        kind: Kind,
        asked: Enquiry,
        targets: Targets,
        updates: Option<String>,
    ) -> Result<Order, Problem> {
        let mut legs: Vec<Leg> = targets.legs.into_values().collect();
        legs.sort_by_key(|leg| Reverse(self.state.devices.get(&leg.device).map(|d| d.heard)));
        if let Some(history) = &asked.history {
            let filter = history.filter(&asked.ext.trigger_ids)?;
            legs.iter_mut()
                .for_each(|leg| leg.history = Some(self.start_of(&filter, &leg.device.user)));
        }
        let remotes = targets.partners.keys().map(|d| self.remote_for(d, updates.as_ref()));
        let remotes = remotes.collect::<Result<_, _>>()?;
        if updates.is_none() {
            self.make_room_for(caller)?;
        }
        Ok(Order {
            updates,
            owner: caller.name().into(),
            kind,
            created: self.now.time,
            expires: asked.expires.unwrap_or(self.now.time + self.settings.request_life),
            asked,
            stage: Stage::Forwarding,
            legs,
            remotes,
            queued: 0,
            delivered: 0,
            incomplete: None,
            line: Default::default(),
            held_answer: None,
        })
    }

    /// The caller gets its answer at once, or when the partners have given theirs.
    pub(super) fn take_on(&mut self, id: &String, order: Order, held_answer: Option<HeldAnswer>) {
        self.forward(id, &order);
        self.state.orders.insert(id.clone(), Order { held_answer, ..order });
        self.open_if_accepted(id);
    }

    fn start_of(&self, filter: &HistoryFilter, user: &String) -> Progress {
        let selection = Selection::new(filter, &self.trigger_kinds(user));
        Progress {
            cursor: Place::top_of(selection.span.end),
            selection,
            held_after: Timestamp::MAX,
            is_probed: false,
            wanted: filter.newest,
        }
    }

    fn make_room_for(&mut self, caller: &Caller) -> Result<(), Problem> {
        let own = || self.state.orders.iter().filter(|(_, order)| order.owner == caller.name());
        if own().count() >= MAX_ORDERS_OF_A_CALLER {
            let oldest = own().filter(|(_, o)| o.is_finished()).min_by_key(|(_, o)| o.created);
            let (id, _) = oldest.ok_or_else(|| {
                let detail =
                    format!("{MAX_ORDERS_OF_A_CALLER} requests and subscriptions are open");
                Problem::new(StatusCode::TOO_MANY_REQUESTS, detail)
            })?;
            self.remove_order(&id.clone());
        }
        Ok(())
    }

    pub(super) fn open_if_accepted(&mut self, id: &String) {
        let Some(order) = self.state.orders.get_mut(id) else { return };
        if !order.remotes.iter().all(|remote| remote.is_accepted) {
            return;
        }
        order.stage = Stage::Open;
        self.answers.extend(order.held_answer.take().map(|held| (held.ticket, held.response)));
        if let Some(updated) = order.updates.take() {
            return self.hand_over(id, &updated);
        }
        info!("{} asks for {} ({id})", order.owner, order.kind.noun());
        for leg in order.legs.iter().filter(|_| order.kind == Kind::History) {
            if let Some(device) = self.state.devices.get_mut(&leg.device) {
                device.owed.is_fetch_suspended = false;
                device.stalls = 0;
            }
        }
    }

    /// Gives a subscription the terms of its stand-in, and keeps its notifications.
    fn hand_over(&mut self, stand_in: &String, id: &String) {
        let Some(mut terms) = self.state.orders.remove(stand_in) else { return };
        if let Some(order) = self.state.orders.get_mut(id) {
            (order.asked, order.expires) = (terms.asked, terms.expires);
            order.line.clear_failures();
            std::mem::swap(&mut order.remotes, &mut terms.remotes);
            terms.remotes.retain(|old| {
                let kept = order.remotes.iter_mut().find(|new| new.secret == old.secret);
                kept.map(|new| new.relayed = old.relayed).is_none()
            });
        }
        terms.remotes.iter().for_each(|remote| self.withdraw(remote, Kind::Subscription));
    }

    /// After a start: drops the orders that were never answered, or that are no longer allowed.
    pub(super) fn review_orders(&mut self) {
        let is_allowed = |order: &Order, caller: Caller| {
            let may_see = |leg: &Leg| {
                leg.alias.as_ref().is_some_and(|alias| caller.may_locate(alias))
                    || self.user_for(&caller, &leg.device.user).is_ok()
            };
            let mut remote = order.asked.targets().filter(|id| self.partner_for(id).is_some());
            order.legs.iter().all(may_see) && remote.all(|id| caller.may_locate(id))
        };
        let stale = self.state.orders.keys_where(|_, order| {
            let caller = self.settings.caller_named(&order.owner);
            order.stage == Stage::Forwarding
                || !caller.is_some_and(|caller| is_allowed(order, caller))
        });
        for (_, order) in self.state.orders.iter() {
            order.remotes.iter().for_each(|remote| self.gate.let_in(&remote.secret));
        }
        stale.iter().for_each(|id| self.remove_order(id));
    }
}
