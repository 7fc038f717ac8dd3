//! A location management server written from the OpenAPI of TS 24.283 alone. A script can put any
//! answer in place of the standard's.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::Value;

use super::{Reply, Request, post, wait_for};

type Script = Box<dyn FnMut(&Request) -> Option<Reply> + Send>;

pub struct Mock {
    /// As in `http://127.0.0.1:40123`.
    pub url: String,
    state: Arc<Mutex<State>>,
}

struct State {
    url: String,
    configuration: Value,
    script: Script,
    requests: Vec<Request>,
    /// The location reports that got a 201.
    published: Vec<Request>,
}

impl Mock {
    /// Hands out this LocationConfiguration.
    pub fn start(configuration: Value) -> Self {
        Self::with_tls(configuration, None)
    }

    pub fn with_tls(configuration: Value, tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State {
            url: url.clone(),
            configuration,
            script: Box::new(|_| None),
            requests: Vec::new(),
            published: Vec::new(),
        }));
        let shared = state.clone();
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let (state, tls) = (shared.clone(), tls.clone());
                let _ = socket.set_nodelay(true);
                thread::spawn(move || match tls.map(|tls| ServerConnection::new(tls).unwrap()) {
                    Some(tls) => serve_connection(StreamOwned::new(tls, socket), &state),
                    None => serve_connection(socket, &state),
                });
            }
        });
        Self { url, state }
    }

    /// From now on `script` answers first; `None` leaves a request to the standard.
    pub fn script(&self, script: impl FnMut(&Request) -> Option<Reply> + Send + 'static) {
        self.state().script = Box::new(script);
    }

    pub fn behave(&self) {
        self.script(|_| None);
    }

    /// Every request for this operation so far, whatever its answer.
    pub fn requests(&self, method: &str, resource: &str) -> Vec<Request> {
        let state = self.state();
        state.requests.iter().filter(|request| request.is(method, resource)).cloned().collect()
    }

    /// Waits until there are at least `count` of them.
    #[track_caller]
    pub fn wait_for(&self, count: usize, method: &str, resource: &str) -> Vec<Request> {
        wait_for(&format!("{count} of {method} {resource}"), || {
            let requests = self.requests(method, resource);
            if requests.len() >= count { Ok(requests) } else { Err(requests.len()) }
        })
    }

    /// The acknowledged reports, live or in pages, in order of arrival. Statuses are left out.
    pub fn reports(&self) -> Vec<Value> {
        let reports = |message: &Request| match message.history() {
            [] if message.body["locationHistoryStatus"].is_null()
                && message.body["triggerId"].is_array() =>
            {
                vec![message.body.clone()]
            }
            page => page.to_vec(),
        };
        self.state().published.iter().flat_map(reports).collect()
    }

    #[track_caller]
    pub fn wait_for_reports(&self, count: usize) -> Vec<Value> {
        wait_for(&format!("{count} reports"), || {
            let reports = self.reports();
            if reports.len() >= count { Ok(reports) } else { Err(reports.len()) }
        })
    }

    /// `locationRequestUri` or `locationConfigUri` of the latest registration or renewal.
    #[track_caller]
    pub fn callback(&self, member: &str) -> String {
        wait_for("a registration", || {
            let state = self.state();
            let uri = state.requests.iter().rev().find_map(|request| request.body[member].as_str());
            uri.map(str::to_owned).ok_or("there is none")
        })
    }

    /// Sends a LocationRequest, which must get a 200, and gives the answer.
    #[track_caller]
    pub fn ask(&self, request: Value) -> Value {
        let (status, answer) = post(&self.callback("locationRequestUri"), &request);
        assert_eq!(status, 200, "{answer}");
        answer
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl State {
    fn answer(&mut self, request: Request) -> Reply {
        let reply = (self.script)(&request).unwrap_or_else(|| self.by_the_standard(&request));
        if request.is("POST", "/locationreports")
            && matches!(reply, Reply::Http { status: 201, .. })
        {
            self.published.push(request.clone());
        }
        self.requests.push(request);
        reply
    }

    fn by_the_standard(&self, request: &Request) -> Reply {
        if request.is("POST", "/registrations") {
            let resource = format!("{}/lms-reporting/v1/registrations/1", self.url);
            Reply::json(201, &request.body).with("Location", &resource)
        } else if request.is("PUT", "/registrations/1") {
            Reply::json(200, &request.body)
        } else if request.is("DELETE", "/registrations/1") {
            Reply::status(204)
        } else if request.is("GET", "/configurations") {
            Reply::json(200, &self.configuration)
        } else if request.is("POST", "/locationreports") {
            Reply::json(201, &request.body)
        } else {
            Reply::status(404)
        }
    }
}

fn serve_connection(stream: impl Read + Write, state: &Mutex<State>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    while let Some(request) = Request::read(&mut stream) {
        let reply = state.lock().unwrap().answer(request);
        let out = stream.get_mut();
        match reply {
            Reply::Http { status, headers, body } => {
                let length = body.len();
                let head =
                    format!("HTTP/1.1 {status} \r\n{headers}Content-Length: {length}\r\n\r\n");
                out.write_all(&[head.as_bytes(), &body].concat())?;
            }
            Reply::Raw(bytes) => return out.write_all(&bytes),
            Reply::Endless(first, again) => {
                let mut parts = std::iter::once(&first).chain(std::iter::repeat(&again));
                return parts.try_for_each(|part| out.write_all(part));
            }
            Reply::Silence => {}
        }
    }
    Ok(())
}
