//! Probes the server by fetching the configuration and asking whose the token is. Neither call
//! registers or reports anything.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use http::{Method, StatusCode};
use rustix::fs::Access;

use super::client::AuthenticatedClient;
use super::config::HttpDestination;
use crate::agent::store::Lock;
use crate::daemon::destination::Found;
use crate::daemon::token::{TokenConfig, TokenSource};
use crate::protocol::http::Settings;
use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::identity::{CLAIMED_ID, Identity};
use crate::support::exchange::{self, Call, CallId};
use crate::support::net::{Names, Transport};
use crate::support::problem::Problem;

pub(super) async fn call(destination: HttpDestination, is_agent_running: bool) -> Found {
    let HttpDestination { settings, version, token, tls, proxy, .. } = destination;
    let lock = match token {
        TokenConfig::File(_) => Ok(None),
        TokenConfig::OAuth(_) if is_agent_running => Err("the running agent does that".into()),
        TokenConfig::OAuth(_) => lock_for_renewal(&settings.store).map(Some),
    };
    let names = Names::default();
    let tokens = TokenSource::start(token, &names);
    tokens.set_link_down(lock.is_err());
    let transport = Transport { tls, proxy, names, sends_probes: false };
    let mut client = AuthenticatedClient::new(version, transport, tokens, None);
    let found = async {
        let configuration = fetch_configuration(&mut client, &settings).await?;
        Ok::<_, String>(format!("{configuration}; {}", check_user(&mut client, &settings).await?))
    };
    let found = found.await;
    client.tokens().stop().await;

    let root = &settings.api_root;
    let mut faults = Vec::from_iter(found.as_ref().err().map(|why| format!("{root}: {why}")));
    let is_new = |problem: &String| !found.as_ref().is_err_and(|why| why.contains(problem));
    faults.extend(client.tokens().problems().into_iter().filter(is_new));
    if let (Err(why), Err(_)) = (&lock, &found) {
        faults.push(format!("the issuer was not asked for a new token, as {why}"));
    }
    if faults.is_empty() { found.map(|it| format!("{root} {it}")) } else { Err(faults.join("; ")) }
}

/// An issuer may accept a refresh token only once. So the probe may renew only as the agent would:
/// alone, and with the new token saved where the agent can read it.
fn lock_for_renewal(store: &Path) -> Result<Lock, String> {
    let store = &std::path::absolute(store).map_err(|error| error.to_string())?;
    let user = rustix::process::geteuid().as_raw();
    let owner = store.ancestors().find_map(|path| path.metadata().ok()).map(|it| it.uid());
    if let Some(owner) = owner.filter(|&owner| user == 0 && owner != user) {
        return Err(format!("its answer must be saved by the store's owner, user {owner}"));
    }
    let unusable = |error: &dyn Display| format!("{} cannot be used: {error}", store.display());
    let lock = Lock::take(store).map_err(|error| unusable(&error))?;
    let folder = store.parent().unwrap_or(store);
    rustix::fs::access(folder, Access::WRITE_OK).map_err(|error| unusable(&error))?;
    Ok(lock)
}

/// The standard has no call that names a user and changes nothing, so this needs an extension.
async fn check_user(client: &mut AuthenticatedClient, settings: &Settings) -> Found {
    let mut url = settings.resource("/identity");
    url.query_pairs_mut().extend_pairs(settings.mc_service_ids.iter().map(|id| (CLAIMED_ID, id)));
    let call = Call::new(CallId(0), Method::GET, url, settings.timeout);
    let identity = match client.send(call.following_redirects()).await {
        Ok(response) if response.status() == StatusCode::OK => exchange::read_answer(&response)
            .map_err(|_| "the server's answer to that is unusable".into()),
        Ok(response) => Err(format!("the server answers that question with {}", response.status())),
        Err(error) => Err(error.to_string()),
    };
    let configured = settings.mc_service_ids.join(", ");
    match identity {
        Ok(Identity { may_report: true, .. }) => Ok("the token is this user's".into()),
        Ok(Identity { mc_service_ids, .. }) => Err(format!(
            "the token belongs to {}, but identity.mc-service-ids has {configured}",
            mc_service_ids.join(", ")
        )),
        Err(why) => Ok(format!("could not tell whether the token belongs to {configured}: {why}")),
    }
}

async fn fetch_configuration(client: &mut AuthenticatedClient, settings: &Settings) -> Found {
    let mut get = |path| {
        let call = Call::new(CallId(0), Method::GET, settings.resource(path), settings.timeout);
        client.send(call.following_redirects())
    };
    let response = get("/configurations").await.map_err(|error| error.to_string())?;
    let no_configuration = || Ok("takes the token, and has no configuration for this user".into());
    let hint = match response.status() {
        StatusCode::OK => {
            let document = exchange::read_answer::<ConfigurationDocument>(&response);
            let whole = document
                .and_then(|it| Ok(it.merged_with(None)?))
                .map_err(|problem| format!("its configuration is unusable: {}", problem.detail))?;
            let skipped = whole.read_leniently().1;
            let note =
                skipped.first().map(|fault| format!(", which is used only in part: {fault}"));
            return Ok(format!(
                "takes the token, and gives a configuration{}",
                note.unwrap_or_default()
            ));
        }
        StatusCode::NO_CONTENT => return no_configuration(),
        // Where the API is, this resource exists, and is not for reading.
        StatusCode::NOT_FOUND => match get("/registrations").await.map(|it| it.status()) {
            Ok(StatusCode::METHOD_NOT_ALLOWED) => return no_configuration(),
            _ => "; is server.api-root right?",
        },
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "; is the token this device's?",
        _ => "",
    };
    Err(format!("it answers {}{hint}", Problem::describe(&response)))
}
