//! The keys `proxy` and `proxy-credentials-file`, which a destination over HTTP has in its table.

use std::path::Path;

use url::Url;

use crate::support::file::{FileError, TextFile};
use crate::support::net::{Proxy, SecretFile};

pub(super) struct ProxyKeys<'a> {
    pub table: &'static str,
    pub proxy: Option<&'a str>,
    pub credentials_file: Option<&'a Path>,
    pub allow_plain_http: bool,
}

impl ProxyKeys<'_> {
    pub fn load(&self, file: &TextFile, target: &Url) -> Result<Option<Proxy>, FileError> {
        let Self { table, allow_plain_http, .. } = *self;
        let (key, credentials) =
            (format!("{table}.proxy"), format!("{table}.proxy-credentials-file"));
        let Some(text) = self.proxy else {
            return match self.credentials_file {
                Some(_) => Err(file.fault(&credentials, format!("needs {key}"))),
                None => Ok(None),
            };
        };
        let fault = |why| file.fault(&key, why);
        let proxy = Proxy::new(text).map_err(fault)?;
        proxy.check_target(target, allow_plain_http).map_err(fault)?;
        let Some(path) = self.credentials_file else { return Ok(Some(proxy)) };
        let line = SecretFile::new(&file.resolve(path)).read();
        let line = line.map_err(|error| file.fault(&credentials, error))?;
        let proxy = proxy.with_credentials(&line, allow_plain_http);
        proxy.map(Some).map_err(|why| file.fault(&credentials, why))
    }
}
