//! The two URIs that the server calls.

use http::{Method, StatusCode};
use subtle::ConstantTimeEq;
use tracing::{info, warn};

use super::messages::with_page;
use super::outbox::Answering;
use super::reporting::Delivery;
use super::transfer::Page;
use super::{Agent, Now};
use crate::model::{Request, RequestKind, TriggerKind};
use crate::protocol::http::wire::location::UeLocation;
use crate::protocol::http::wire::request::LocationRequest;
use crate::support::exchange::{self, Response};
use crate::support::json::Invalid;
use crate::support::limits::MAX_MESSAGE_BYTES;
use crate::support::problem::Problem;

pub(super) const CONFIGURATION: &str = "configuration";
pub(super) const REQUEST: &str = "request";

/// The unguessable part of the callback URIs. It has no `Debug`, so that it cannot reach a log.
#[derive(Clone)]
pub(crate) struct Secret(String);

impl Secret {
    pub(super) fn new(random: u128) -> Self {
        Self(format!("{random:032x}"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(super) fn path(&self, callback: &str) -> String {
        format!("/{}/{callback}", self.0)
    }

    /// The callback that a path names. Whatever a proxy put before the secret does not matter.
    pub fn unlock<'a>(&self, path: &'a str) -> Result<&'a str, Problem> {
        let mut segments = path.rsplit('/');
        match (segments.next(), segments.next()) {
            (Some(callback @ (CONFIGURATION | REQUEST)), Some(secret))
                if bool::from(secret.as_bytes().ct_eq(self.0.as_bytes())) =>
            {
                Ok(callback)
            }
            _ => Err(Problem::new(StatusCode::NOT_FOUND, "no such callback")),
        }
    }
}

impl Agent {
    /// Answers an HTTP request that arrived at [`Settings::callback_root`](super::Settings::callback_root).
    pub fn handle_callback(
        &mut self,
        now: Now,
        request: &http::Request<Vec<u8>>,
    ) -> http::Response<Vec<u8>> {
        let callback = match self.secret.unlock(request.uri().path()) {
            Ok(callback) => callback,
            Err(stranger) => return stranger.into(),
        };
        if request.method() != Method::POST {
            return Problem::new(StatusCode::METHOD_NOT_ALLOWED, "callbacks take POST").into();
        }
        self.server_called(now);
        let result = if callback == CONFIGURATION {
            self.take_configuration(now, request)
        } else {
            self.answer(now, request)
        };
        result.unwrap_or_else(|problem| {
            warn!("refused the server's {callback}: {}", problem.detail);
            problem.into()
        })
    }

    fn take_configuration(
        &mut self,
        now: Now,
        request: &exchange::Request,
    ) -> Result<Response, Problem> {
        self.configure(
            now,
            &exchange::read_request(request, MAX_MESSAGE_BYTES)?,
            Delivery::Pushed,
        )?;
        self.registrar.configuration_problem = None;
        // What is being fetched may be older than this, and must not replace it.
        self.refetch_if_fetching();
        Ok(exchange::empty_response(StatusCode::NO_CONTENT))
    }

    fn answer(&mut self, now: Now, http_request: &exchange::Request) -> Result<Response, Problem> {
        let request =
            exchange::read_request::<LocationRequest>(http_request, MAX_MESSAGE_BYTES)?.read()?;
        if let Some(user) = request
            .requested_user
            .as_ref()
            .filter(|user| !self.settings.mc_service_ids.contains(user))
        {
            return Err(Problem::forbidden(Invalid::new(
                "requestedMcServiceId",
                format!("{user:?} is not this user"),
            )));
        }
        let message = self.carry_out(now, request)?;
        Ok(exchange::compress_for(
            http_request,
            exchange::json_response(StatusCode::OK, &self.finish(message)),
        ))
    }

    fn carry_out(&mut self, now: Now, request: Request) -> Result<UeLocation, Problem> {
        let answering = Answering::from(&request);
        let current = |agent: &Self, is_position_asked| {
            agent.location_message(
                now,
                Some(TriggerKind::OnDemand),
                Some(&answering),
                is_position_asked,
            )
        };
        let message = match request.kind {
            RequestKind::Location => {
                info!(requester = ?request.requesting_user, "location requested");
                let recorded =
                    self.report_at_once(now, TriggerKind::OnDemand, Some(answering.clone()));
                return Ok(self.report_message(&recorded, Some(&answering)));
            }
            RequestKind::Status => current(self, false),
            RequestKind::Cancel => {
                let mut message = current(self, false);
                message.ext.history_cancelled =
                    Some(self.cancel_history(now, request.id.as_deref()));
                message
            }
            // A request for nothing is the plain standard's only way to cancel.
            RequestKind::History { filter, .. } if filter.newest == Some(0) => {
                let mut message = with_page(current(self, false), &Page::EMPTY, None);
                message.ext.history_cancelled = Some(self.cancel_history(now, None));
                message
            }
            RequestKind::History { filter, pace } => {
                let page = self
                    .start_requested_transfer(now, filter, pace, answering.clone())
                    .map_err(|_| {
                        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the store cannot be read")
                    })?;
                with_page(current(self, true), &page, Some(&answering))
            }
        };
        Ok(self.with_status(now, message))
    }
}
