//! The registration and the cell of a modem that ModemManager owns.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use super::{NewsSender, Reported, at};
use crate::input::modem_manager::{Change, Client, LocationSource, Modem};
use crate::model::{Plmn, Technology};
use crate::support::system::Stopwatch;

/// ModemManager tells one change of the modem in several signals.
const SETTLE: Duration = Duration::from_millis(100);
const SOURCE: LocationSource = LocationSource::Cell;
/// `MMModemAccessTechnology`: LTE, LTE-M and NB-IoT; and NR.
const LTE: u32 = 1 << 14 | 1 << 16 | 1 << 17;
const NR: u32 = 1 << 15;

/// Returns when the bus, or ModemManager on it, is lost.
pub(super) async fn watch(
    poll: Duration,
    reported: &mut Reported,
    sender: &mut NewsSender,
) -> io::Result<Infallible> {
    let (mut client, clock) = (Client::connect().await?, Stopwatch::start());
    let mut last_cell = LastCell::default();
    loop {
        client.forget_changes();
        let modems = client.modems().await?;
        // The first that is registered, or else the first.
        let modem = modems.iter().min_by_key(|modem| !is_registered(modem));
        let location = match modem {
            Some(modem) => read_location(&client, modem).await,
            None => Err(io::Error::other("there is none; is it plugged in?")),
        };
        let text = location.as_ref().ok().and_then(Option::as_deref);
        report(modem, text, &mut last_cell, reported);
        sender.send_events(reported).await;
        sender.set_problem(location.as_ref().err().map(io::Error::to_string)).await;

        let next_poll = clock.elapsed().saturating_add(poll);
        loop {
            let change = tokio::select! {
                change = client.next_change() => change?,
                () = clock.sleep_until(Some(next_poll)) => break,
            };
            // NMEA is part of the same property, and changes it many times a second.
            let is_same_cell = matches!(&change, Change::Location(path, location)
                if modem.is_none_or(|it| it.path != *path) || location.get(SOURCE) == text);
            if !is_same_cell {
                break;
            }
        }
        tokio::time::sleep(SETTLE).await;
    }
}

async fn read_location(client: &Client, modem: &Modem) -> io::Result<Option<String>> {
    if let Some(fault) = modem.fault() {
        return Err(io::Error::other(fault));
    }
    if !is_registered(modem) {
        return Ok(None);
    }
    if !modem.offers(SOURCE) {
        return Err(io::Error::other("it does not give its cell"));
    }
    client.enable(modem, SOURCE).await?;
    Ok(client.location(modem).await?.get(SOURCE).map(str::to_owned))
}

/// `MMModem3gppRegistrationState` has the numbers of TS 27.007.
fn is_registered(modem: &Modem) -> bool {
    modem.fault().is_none() && modem.registration.is_some_and(at::is_registered)
}

/// ModemManager keeps the last cell's id when the modem moves to a technology for which it gets none.
#[derive(Default)]
struct LastCell {
    id: String,
    /// The technology that the id first came with, if that is known. `Some(None)` is GSM or UMTS.
    seen_on: Option<Option<Technology>>,
}

impl LastCell {
    /// The modem's technology, unless this id is left over from another.
    fn technology_of(&mut self, id: &str, access_technologies: u32) -> Option<Technology> {
        // With both, the cell is the LTE anchor of dual connectivity.
        let technology = [(LTE, Technology::Lte), (NR, Technology::Nr)]
            .into_iter()
            .find_map(|(bits, it)| (access_technologies & bits != 0).then_some(it));
        if self.id != id {
            *self = Self { id: id.into(), seen_on: None };
        }
        self.seen_on = self.seen_on.or((access_technologies != 0).then_some(technology));
        technology.filter(|_| self.seen_on == Some(technology))
    }
}

fn report(
    modem: Option<&Modem>,
    location: Option<&str>,
    last_cell: &mut LastCell,
    reported: &mut Reported,
) {
    // A modem that is still starting has no registration state.
    let Some(modem) = modem.filter(|it| it.registration.is_some() || it.fault().is_some()) else {
        return reported.forget_cell();
    };
    reported.set_registered(is_registered(modem));
    let location = location.filter(|_| is_registered(modem));
    let Some((plmn, cell, tac)) = location.and_then(|text| parse(text, &modem.operator)) else {
        return reported.forget_cell();
    };
    let technology = last_cell.technology_of(cell, modem.access_technologies);
    // ModemManager writes 0 for what it does not know.
    let tac = technology.and(at::tracking_area(tac)).filter(|&tac| tac != 0);
    let cell = technology.and_then(|it| Some((it, at::identity(cell, it.cell_digits())?)));
    reported.set_location(plmn, tac, Vec::from_iter(cell.filter(|(_, id)| *id != 0)));
}

/// `MCC,MNC,LAC,CI,TAC`, of which older versions leave out the last, and the MNC's leading zeros.
fn parse<'a>(location: &'a str, operator: &str) -> Option<(Plmn, &'a str, &'a str)> {
    let fields: Vec<_> = location.split(',').map(str::trim).collect();
    let [mcc, mnc, _, cell, ref rest @ ..] = *fields else { return None };
    let located = Plmn::parse(&format!("{mcc:0>3}"), &format!("{mnc:0>2}")).ok()?;
    let plmn = at::plmn(operator).unwrap_or(located);
    // They differ in the middle of a move to another network.
    let is_same = (plmn.mcc, plmn.mnc) == (located.mcc, located.mnc);
    (is_same && plmn.mcc != 0).then(|| (plmn, cell, rest.first().copied().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Event, Radio, RadioUpdate};

    const AT_HOME: &str = "001,01,0,A1F30D,2B1C";

    fn modem(operator: &str, access_technologies: u32) -> Modem {
        let (operator, registration) = (operator.into(), Some(1));
        Modem { state: 8, registration, operator, access_technologies, ..Modem::default() }
    }

    fn events(reported: &mut Reported, modem: Option<&Modem>, location: &str) -> Vec<Event> {
        report(modem, Some(location), &mut LastCell::default(), reported);
        std::iter::from_fn(|| reported.poll_event()).collect()
    }

    #[test]
    fn the_access_technology_and_the_operator_complete_the_location() {
        for (operator, technologies, location, expected) in [
            ("00101", 1 << 14, AT_HOME, "001-01-0A1F30D"),
            ("00101", 1 << 16, AT_HOME, "001-01-0A1F30D"),
            ("00101", 1 << 14 | NR, AT_HOME, "001-01-0A1F30D"),
            ("00101", NR, "001,01,0,1000A1F30,2B1C", "001-01-1000A1F30"),
            ("001001", 1 << 14, "1,1,FFFE,A1F30D", "001-001-0A1F30D"),
            ("", 1 << 14, AT_HOME, "001-01-0A1F30D"),
            ("00101", 1 << 5, "001,01,457,B1C2D3,0", ""),
            ("00101", 0, AT_HOME, ""),
            ("00102", 1 << 14, AT_HOME, ""),
            ("00101", 1 << 14, "001,01,0,0,2B1C", ""),
            ("00101", 1 << 14, "001,01,0,1000A1F30,2B1C", ""),
            ("00101", 1 << 14, "é,", ""),
        ] {
            let (modem, mut radio) = (modem(operator, technologies), Radio::default());
            for event in events(&mut Reported::default(), Some(&modem), location) {
                if let Event::Radio(update) = event {
                    radio.apply(&update);
                }
            }
            let cells: String = radio.coverage().serving.iter().map(|it| it.to_string()).collect();
            assert_eq!(cells, expected, "{operator} {technologies:#x} {location}");
        }
    }

    #[test]
    fn an_id_that_is_left_over_from_another_technology_is_no_cell() {
        const UMTS: u32 = 1 << 5;
        let mut last = LastCell::default();
        for (id, technologies, expected) in [
            ("A1F30D", 0, None),
            ("A1F30D", LTE, Some(Technology::Lte)),
            ("A1F30D", LTE | NR, Some(Technology::Lte)),
            ("A1F30D", NR, None),
            ("A1F30D", 0, None),
            ("A1F30D", NR, None),
            ("A1F30D", LTE, Some(Technology::Lte)),
            ("B2C3D4", NR, Some(Technology::Nr)),
            ("B2C3D4", LTE, None),
            ("C3D4E5", UMTS, None),
            ("C3D4E5", LTE, None),
        ] {
            assert_eq!(last.technology_of(id, technologies), expected, "{id} {technologies:#x}");
        }
    }

    #[test]
    fn a_modem_that_searches_has_no_network_and_one_that_is_gone_has_no_cell() {
        let (mut reported, home) = (Reported::default(), modem("00101", LTE));
        let arrival = events(&mut reported, Some(&home), AT_HOME);
        assert!(matches!(*arrival, [Event::ModemRegistered, Event::Radio(_)]));
        let searching = Modem { registration: Some(2), ..home.clone() };
        let disabled = Modem { state: 3, ..home.clone() };
        for away in [searching, disabled] {
            assert_eq!(events(&mut reported, Some(&away), AT_HOME), [Event::ModemUnregistered]);
            assert_eq!(events(&mut reported, Some(&home), AT_HOME), arrival);
        }
        assert_eq!(events(&mut reported, None, AT_HOME), [Event::Radio(RadioUpdate::no_cell())]);
        assert_eq!(events(&mut reported, Some(&home), AT_HOME), arrival[1..]);
    }
}
