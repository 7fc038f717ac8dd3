//! A device that follows the procedures and shares no code with the agent.

use super::*;

const PAGE_REPORTS: usize = 10;

#[derive(Default)]
pub(super) struct Radio {
    pub user: &'static str,
    pub client: String,
    pub registration: String,
    pub is_online: bool,
    pub is_plain: bool,
    pub refuses: bool,
    pub alias: Option<String>,
    pub report_type: Option<&'static str>,
    pub answers_without_page: bool,
    /// The device acts on a request, but the answer is lost.
    pub loses_answers: bool,
    /// Oldest first.
    pub stored: Vec<Value>,
    pub requests: Vec<Value>,
    pub configurations: Vec<Value>,
    /// The request's id, and what is left of its selection.
    pub transfer: Option<(Value, Vec<Value>)>,
}

/// A report whose latitude tells its time.
pub(super) fn report(second: i64, trigger: &str) -> Value {
    let position = json!({ "lat": second as f64 / 1e4, "lon": 13.0 });
    json!({
        "locTimestamp": at(second), "triggerId": [trigger],
        "locationData": { "currentCoordinate": { "geographicalCoordinate": position } },
        "ext": { "id": format!("r{second}") },
    })
}

pub(super) fn second_of(report: &Value) -> i64 {
    let time: Timestamp = report["locTimestamp"].as_str().unwrap().parse().unwrap();
    (time.millis() - at(0).millis()) / 1000
}

impl Radio {
    pub fn history_requests(&self) -> Vec<&Value> {
        let filters = self.requests.iter().map(|request| &request["requestLocationHistory"]);
        filters.filter(|filter| filter.is_object() && filter["numberOfReports"] != 0).collect()
    }

    pub fn cancels(&self) -> usize {
        self.requests.iter().filter(|r| r["requestLocationHistory"]["numberOfReports"] == 0).count()
    }

    fn message(&self, now: Timestamp, trigger: &str, members: Value) -> Value {
        let mut message = report((now.millis() - at(0).millis()) / 1000, trigger);
        message["mclocClientId"] = json!(self.client);
        if let Some(alias) = &self.alias {
            message["functionalAlias"] = json!(alias);
        }
        if let Some(report_type) = self.report_type {
            message["reportType"] = json!(report_type);
        }
        message["ext"] = json!({ "mcServiceIds": [self.user] });
        message.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
        if self.is_plain {
            message.as_object_mut().unwrap().remove("ext");
            for report in message
                .get_mut("locationHistoryData")
                .and_then(Value::as_array_mut)
                .into_iter()
                .flatten()
            {
                report.as_object_mut().unwrap().remove("ext");
            }
        }
        message
    }

    fn status(&self) -> Value {
        let time = |report: Option<&Value>| report.map(|report| report["locTimestamp"].clone());
        json!({ "storedReports": self.stored.len(), "startTime": time(self.stored.first()), "endTime": time(self.stored.last()) })
    }

    fn page(id: &Value, left: &[Value]) -> Value {
        let page = json!({ "number": 1, "last": left.len() <= PAGE_REPORTS });
        json!({ "reportId": id, "locationHistoryData": left[..left.len().min(PAGE_REPORTS)], "ext": { "historyPage": page } })
    }

    fn select(&self, request: &Value) -> Vec<Value> {
        let filter = &request["requestLocationHistory"];
        let mut triggers = request["ext"]["triggerIds"].as_array().cloned().unwrap_or_default();
        triggers.extend(filter["triggerCriteria"].get("periodicReport").map(|_| json!("tick")));
        let is_selected = |report: &&Value| {
            let time = report["locTimestamp"].as_str().unwrap();
            filter["startTime"].as_str().is_none_or(|start| start <= time)
                && filter["endTime"].as_str().is_none_or(|end| time <= end)
                && (triggers.is_empty() || triggers.contains(&report["triggerId"][0]))
        };
        let most = filter["numberOfReports"].as_u64().map_or(usize::MAX, |most| most as usize);
        self.stored.iter().rev().filter(is_selected).take(most).cloned().collect()
    }

    pub fn answer(&mut self, now: Timestamp, path: &str, request: Value) -> Outcome {
        if self.refuses {
            return Ok(exchange::json_response(
                StatusCode::FORBIDDEN,
                &json!({ "detail": format!("not {path}") }),
            ));
        }
        if path == "/configuration" {
            self.configurations.push(request);
            return Ok(exchange::empty_response(StatusCode::NO_CONTENT));
        }
        let mut members = json!({ "reportId": request["requestId"] });
        if request["requestLocationHistory"].is_object() {
            let selection = self.select(&request);
            if !self.answers_without_page {
                members = Self::page(&request["requestId"], &selection);
            }
            self.transfer =
                (!selection.is_empty()).then(|| (request["requestId"].clone(), selection));
        }
        if request["requestLocationHistory"].is_object() || request["requestHistoryStatus"] == true
        {
            members["locationHistoryStatus"] = self.status();
        }
        self.requests.push(request);
        let answer =
            exchange::json_response(StatusCode::OK, &self.message(now, "on-demand", members));
        if self.loses_answers { Err(CallError::Timeout) } else { Ok(answer) }
    }
}

pub(super) fn registration(client: &str, root: &str) -> Value {
    json!({
        "mclocClientID": client, "expTime": "1970-01-01T01:00:00Z",
        "locationConfigUri": format!("{root}/configuration"), "locationRequestUri": format!("{root}/request"),
    })
}

impl Lab {
    /// Registers a device with stored reports of these seconds, and returns its port.
    pub fn add_radio(&mut self, user: &'static str, stored: impl IntoIterator<Item = i64>) -> u16 {
        let port = 10 + self.radios.len() as u16;
        let stored = stored.into_iter().map(|second| report(second, "tick")).collect();
        self.radios.insert(
            port,
            Radio { user, client: format!("client{port}"), stored, ..Radio::default() },
        );
        self.register(port);
        self.reconnect(port);
        port
    }

    pub fn radio(&mut self, port: u16) -> &mut Radio {
        self.radios.get_mut(&port).unwrap()
    }

    pub fn register(&mut self, port: u16) {
        let Radio { user, client, .. } = &self.radios[&port];
        let body = registration(client, &format!("http://127.0.0.1:{port}"));
        let answer = self.call(user, "POST", "/lms-reporting/v1/registrations", body);
        assert_eq!(answer.status, 201, "{}", answer.body);
        self.radio(port).registration = answer.location;
    }

    pub fn cut(&mut self, port: u16) {
        let radio = self.radio(port);
        (radio.is_online, radio.transfer) = (false, None);
    }

    pub fn reconnect(&mut self, port: u16) {
        self.radio(port).is_online = true;
        let status = self.radios[&port].status();
        self.publish(port, "reconnected", json!({ "locationHistoryStatus": status }));
    }

    pub fn publish(&mut self, port: u16, trigger: &str, members: Value) {
        let radio = &self.radios[&port];
        let answer =
            self.call(radio.user, "POST", REPORTS, radio.message(self.now.time, trigger, members));
        assert_eq!(answer.status, 201, "{}", answer.body);
    }

    pub fn send_page(&mut self, port: u16) {
        let radio = self.radio(port);
        let Some((id, mut left)) = radio.transfer.take() else { return };
        let page = Radio::page(&id, &left);
        let rest = left.split_off(left.len().min(PAGE_REPORTS));
        radio.stored.retain(|report| !left.contains(report));
        radio.transfer = (!rest.is_empty()).then_some((id, rest));
        self.publish(port, "on-demand", page);
    }
}
