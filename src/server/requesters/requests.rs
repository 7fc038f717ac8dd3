//! All open requests and subscriptions.

use super::request::{Kind, Request, Stage};
use super::target::{Target, TargetState};
use crate::protocol::http::wire::information::UserLocation;
use crate::server::common::access::{Caller, forbidden, not_found};
use crate::server::devices::DeviceKey;
use crate::server::store::{Store, StoreError, Table};
use crate::support::problem::Problem;

/// Store format 1 has this name for requests and subscriptions.
const DOCUMENT_KIND: &str = "order";

/// A request's id, and the index of a target in it.
pub(crate) type TargetId = (String, usize);

/// By id.
#[derive(Default)]
pub(crate) struct Requests(Table<String, Request>);

impl Requests {
    pub fn load(store: &Store) -> Result<Self, StoreError> {
        Table::load(store, DOCUMENT_KIND).map(Self)
    }

    pub fn save(&mut self, store: &mut Store) {
        self.0.save(store, DOCUMENT_KIND);
    }

    pub fn get(&self, id: &String) -> Option<&Request> {
        self.0.get(id)
    }

    pub fn get_mut(&mut self, id: &String) -> Option<&mut Request> {
        self.0.get_mut(id)
    }

    pub(super) fn insert(&mut self, id: String, request: Request) {
        self.0.insert(id, request);
    }

    pub(super) fn remove(&mut self, id: &String) -> Option<Request> {
        self.0.remove(id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&String, &Request)> {
        self.0.iter()
    }

    pub fn ids_where(&self, is_wanted: impl Fn(&Request) -> bool) -> Vec<String> {
        self.0.keys_where(|_, request| is_wanted(request))
    }

    /// The id, if it is that of one of the caller's subscriptions, or else requests.
    pub fn owned_by(
        &self,
        caller: &Caller,
        id: &str,
        is_subscription: bool,
    ) -> Result<String, Problem> {
        let id = id.to_owned();
        let noun = if is_subscription { "subscription" } else { "request" };
        let request = self.get(&id).filter(|request| {
            (request.kind == Kind::Subscription) == is_subscription
                && request.stage != Stage::Forwarding
        });
        match request {
            Some(request) if request.owner == caller.name() => Ok(id),
            Some(_) => Err(forbidden(format!("this {noun} is another caller's"))),
            None => Err(not_found(format!("no such {noun}; it may have expired"))),
        }
    }

    pub fn target(&self, (id, index): &TargetId) -> Option<(&Request, &Target)> {
        self.get(id).map(|request| (request, &request.targets[*index]))
    }

    pub fn target_mut(&mut self, (id, index): &TargetId) -> Option<&mut Target> {
        self.get_mut(id).map(|request| &mut request.targets[*index])
    }

    /// The targets that wait for history from this device.
    pub fn awaiting_history(&self, key: &DeviceKey) -> Vec<TargetId> {
        let requests = self.iter().filter(|(_, request)| request.kind == Kind::History);
        let targets = requests.flat_map(|(id, request)| {
            request
                .waiting()
                .filter(|(_, target)| target.device == *key)
                .map(|(index, _)| (id.clone(), index))
        });
        targets.collect()
    }

    /// Goes on with what the server holds. With a reason, the answer may be incomplete.
    pub fn stop_waiting(&mut self, (id, index): &TargetId, reason: Option<&str>) {
        if let Some(request) = self.get_mut(id).filter(|r| r.targets[*index].awaits_device()) {
            request.stop_waiting(*index, reason);
        }
    }

    /// Stops waiting for a client that the answer does not need. Its history is still a part of it.
    pub fn do_without(&mut self, id: &TargetId) {
        if let Some(target) = self.target_mut(id).filter(|target| target.awaits_device()) {
            let has_history = target.history.is_some();
            target.state = if has_history { TargetState::Ready } else { TargetState::Delivered };
        }
    }

    /// Takes the location or status that a device was asked for on a target's behalf.
    pub fn take_answer(&mut self, id: &TargetId, answer: UserLocation) {
        match self.target_mut(id) {
            Some(Target { history: Some(progress), .. }) => progress.is_probed = true,
            Some(target) if target.awaits_device() => {
                (target.answer, target.state) = (Some(answer.into()), TargetState::Ready);
            }
            _ => {}
        }
    }
}
