//! A TCP link that can be cut, and that remembers what went up it.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::Request;

pub struct Proxy {
    /// As in `http://127.0.0.1:40123`.
    pub url: String,
    link: Arc<Mutex<Link>>,
}

#[derive(Default)]
struct Link {
    is_cut: bool,
    sockets: Vec<TcpStream>,
    requests: Vec<Request>,
}

impl Proxy {
    /// `server` is a `host:port`.
    pub fn to(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let link = Arc::<Mutex<Link>>::default();
        let (server, shared) = (server.to_owned(), link.clone());
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let mut link = shared.lock().unwrap();
                if !link.is_cut
                    && let Ok(far) = TcpStream::connect(&server)
                {
                    relay(&near, &far, Some(shared.clone()));
                    relay(&far, &near, None);
                    link.sockets.extend([near, far]);
                }
            }
        });
        Self { url, link }
    }

    /// Ends every connection, and each new one, until `mend`.
    pub fn cut(&self) {
        let mut link = self.link.lock().unwrap();
        link.is_cut = true;
        link.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }

    /// Ends each new connection until `mend`, and leaves those that are open.
    pub fn refuse_new_connections(&self) {
        self.link.lock().unwrap().is_cut = true;
    }

    pub fn mend(&self) {
        self.link.lock().unwrap().is_cut = false;
    }

    /// How many have been made since it was last cut.
    pub fn connections(&self) -> usize {
        self.link.lock().unwrap().sockets.len() / 2
    }

    /// The plain HTTP requests that have passed, in order.
    pub fn requests(&self) -> Vec<Request> {
        self.link.lock().unwrap().requests.clone()
    }
}

fn relay(from: &TcpStream, to: &TcpStream, tap: Option<Arc<Mutex<Link>>>) {
    let _ = to.set_nodelay(true);
    let mut wire = BufReader::new(Wire(from.try_clone().unwrap(), to.try_clone().unwrap()));
    thread::spawn(move || {
        while let Some(link) = &tap
            && let Some(request) = Request::read(&mut wire)
        {
            link.lock().unwrap().requests.push(request);
        }
        let _ = io::copy(&mut wire, &mut io::sink());
        let _ = wire.get_ref().1.shutdown(Shutdown::Both);
    });
}

/// Whatever is read from the first socket is passed on to the second.
struct Wire(TcpStream, TcpStream);

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        self.1.write_all(&buffer[..length]).map(|()| length)
    }
}
