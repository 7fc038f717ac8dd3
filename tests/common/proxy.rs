//! A TCP link that can be cut, and that remembers what went up it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

pub struct Proxy {
    /// As in `http://127.0.0.1:40123`.
    pub url: String,
    link: Arc<Mutex<Link>>,
}

#[derive(Default)]
struct Link {
    is_cut: bool,
    sockets: Vec<TcpStream>,
    uploaded: Vec<u8>,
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

    pub fn mend(&self) {
        self.link.lock().unwrap().is_cut = false;
    }

    /// All that clients have sent.
    pub fn uploaded(&self) -> Vec<u8> {
        self.link.lock().unwrap().uploaded.clone()
    }
}

fn relay(from: &TcpStream, to: &TcpStream, tap: Option<Arc<Mutex<Link>>>) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    thread::spawn(move || {
        let mut buffer = [0; 16 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if let Some(link) = &tap {
                link.lock().unwrap().uploaded.extend(&buffer[..length]);
            }
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
