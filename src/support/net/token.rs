//! A Bearer token that lives in a file.

use std::path::{Path, PathBuf};

use http::HeaderValue;

use crate::support::file::{FileError, TextFile};

/// Read at each use, so a new token needs no restart.
#[derive(Debug, Clone)]
pub(crate) struct TokenFile {
    path: PathBuf,
}

impl TokenFile {
    pub fn new(path: &Path) -> Self {
        Self { path: path.into() }
    }

    /// The token. No error quotes it.
    pub fn read(&self) -> Result<String, FileError> {
        let token = TextFile::read(&self.path)?.text.trim().to_owned();
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            let is_empty = if token.is_empty() { "is empty, and " } else { "" };
            let reason =
                format!("{is_empty}must hold one token, of printable ASCII with no spaces");
            return Err(FileError {
                path: self.path.clone(),
                line: None,
                key: String::new(),
                reason,
            });
        }
        Ok(token)
    }

    /// The value of an `Authorization` header.
    pub fn bearer(&self) -> Result<HeaderValue, FileError> {
        Ok(bearer(&self.read()?))
    }
}

/// The value of an `Authorization` header, for a token that a [`TokenFile`] gave.
pub(crate) fn bearer(token: &str) -> HeaderValue {
    let mut value = HeaderValue::try_from(format!("Bearer {token}")).expect("printable ASCII");
    value.set_sensitive(true);
    value
}
