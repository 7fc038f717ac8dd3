//! The challenges that the agent has had, and which of them each request answers.

use std::time::Duration;

use super::Account;
use super::digest::{self, Challenge, Challenger, Identifiers};
use super::message::Message;
use super::transaction::Request;

/// Of one realm to one request: the first, and two more for nonces that ran out meanwhile.
const MAX_CHALLENGES: usize = 3;
/// A path has a few proxies at most, and one server.
const MAX_REALMS: usize = 4;

/// Each realm has one for REGISTERs, and one for other requests.
struct Latest {
    challenge: Challenge,
    came_at: Duration,
}

#[derive(Default)]
pub(super) struct Credentials {
    /// For other requests, and for REGISTERs.
    latest: [Vec<Latest>; 2],
    /// Likewise, whether a request with a used nonce has had a 2xx.
    takes_used_nonces: [bool; 2],
    has_lost_nonce: bool,
    /// A registrar outside an IMS may refuse credentials that have no nonce, as Kamailio's `sanity` can.
    omits_introduction: bool,
}

/// The challenges to one request.
#[derive(Default)]
pub(super) struct Challenged {
    challenges: Vec<Challenge>,
    /// Whether the request as last sent has a nonce that an earlier request had too.
    has_used_nonce: bool,
    has_introduction: bool,
    /// Whether a 403 would have a likelier cause than the nonce.
    pub may_be_unknown: bool,
    has_begun_again: bool,
}

/// What follows from a final response.
pub(super) enum Next {
    /// The request is to go again, with other credentials.
    SendAgain,
    /// The response stands. The hint says why, if the cause is in the credentials.
    End { hint: Option<&'static str>, doubts_password: bool },
}

impl Credentials {
    /// Whether the proxy has given up a nonce since this was last asked. The proxy may have
    /// restarted, even if it calls the nonce stale, as Kamailio does.
    pub fn take_lost_nonce(&mut self) -> bool {
        std::mem::take(&mut self.has_lost_nonce)
    }

    /// The request's Authorization and Proxy-Authorization lines.
    pub fn lines(
        &mut self,
        account: &Account,
        request: &Request,
        own: &mut Challenged,
        identifiers: &mut Identifiers,
    ) -> String {
        let latest = &mut self.latest[usize::from(request.is_register())];
        let mut chosen = Vec::from_iter(latest.iter_mut().map(|it| &mut it.challenge));
        let mut seen = Vec::new();
        for challenge in own.challenges.iter_mut().rev() {
            if seen.contains(&challenge.realm) {
                continue;
            }
            seen.push(challenge.realm.clone());
            // A nonce may be good for one request only, and another may have got a later one.
            match chosen.iter_mut().find(|it| it.realm == challenge.realm) {
                Some(latest) if latest.has_nonce_of(challenge) => {}
                Some(latest) => *latest = challenge,
                None => chosen.push(challenge),
            }
        }
        own.has_used_nonce = chosen.iter().any(|it| it.is_used());
        let answers_server = chosen.iter().any(|it| it.realm.0 == Challenger::Server);
        let mut lines = String::new();
        own.has_introduction = request.is_register() && !answers_server && !self.omits_introduction;
        if own.has_introduction {
            lines = digest::introduction(account, &request.uri);
        }
        for challenge in chosen {
            lines += &challenge.answer(account, request.method, &request.uri, &identifiers.make());
        }
        lines
    }

    /// `times` are when the request left, and when this response came.
    pub fn handle_response(
        &mut self,
        account: &Account,
        (request, own): (&Request, &mut Challenged),
        response: &Message,
        (sent_at, now): (Duration, Duration),
    ) -> Next {
        let end = |hint, doubts_password| Next::End { hint, doubts_password };
        match response.status() {
            Some(400) if own.has_introduction => {
                self.omits_introduction = true;
                return Next::SendAgain;
            }
            Some(403) => return self.handle_forbidden(request, own, response, sent_at),
            Some(200..300) => {
                self.takes_used_nonces[usize::from(request.is_register())] |= own.has_used_nonce
            }
            _ => {}
        }
        let challenges = match Challenge::in_response(response) {
            None => return end(None, false),
            Some(Err(hint)) => return end(Some(hint), false),
            Some(Ok(_)) if account.password.is_none() => {
                return end(Some("it wants a password, and sip.password-file is not set"), false);
            }
            Some(Ok(challenges)) => challenges,
        };
        let latest = &mut self.latest[usize::from(request.is_register())];
        for mut challenge in challenges.into_iter().take(MAX_REALMS) {
            let earlier = latest.extract_if(.., |it| it.challenge.realm == challenge.realm).next();
            let answered = own.challenges.iter().filter(|it| it.realm == challenge.realm).count();
            if answered >= if challenge.is_stale { MAX_CHALLENGES } else { 1 }
                || own.challenges.len() == MAX_CHALLENGES + MAX_REALMS
            {
                return end(Some("it does not accept the user name or the password"), true);
            }
            if let Some(earlier) = earlier {
                challenge.continue_count(&earlier.challenge);
                // Requests that left together are all challenged, and only the first is news.
                self.has_lost_nonce |= sent_at >= earlier.came_at && !request.is_register();
            }
            own.challenges.push(challenge.clone());
            latest.drain(..(latest.len() + 1).saturating_sub(MAX_REALMS));
            latest.push(Latest { challenge, came_at: now });
        }
        Next::SendAgain
    }

    /// An IMS answers a wrong password, or a nonce that was used before, with a 403 and no new
    /// challenge. An MC server gives its own reasons in a Warning, and no other nonce mends those.
    fn handle_forbidden(
        &mut self,
        request: &Request,
        own: &mut Challenged,
        response: &Message,
        sent_at: Duration,
    ) -> Next {
        let kind = usize::from(request.is_register());
        self.latest[kind].retain(|it| it.came_at > sent_at);
        let has_other_cause = own.may_be_unknown
            || self.takes_used_nonces[kind]
            || response.header("Warning").is_some();
        let may_be_about_nonce = request.is_register() || !has_other_cause;
        if own.has_used_nonce && may_be_about_nonce && !own.has_begun_again {
            *own = Challenged { has_begun_again: true, ..Challenged::default() };
            return Next::SendAgain;
        }
        if request.is_register() {
            // Nothing tells which kind of registrar this is, so the next try goes the other way.
            self.omits_introduction = own.has_introduction;
        }
        let hint = match own.challenges.is_empty() {
            true => "check that it knows sip.identity and sip.username",
            false => "it may not accept the user name or the password",
        };
        Next::End { hint: request.is_register().then_some(hint), doubts_password: true }
    }
}
