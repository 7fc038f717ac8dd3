//! Passwords and their like: read from files, and kept out of what is logged.

use std::path::{Path, PathBuf};

use crate::support::file::{FileError, TextFile};

const MAX_SECRET_BYTES: usize = 16 << 10;
/// Blanking a shorter one would only garble the words that happen to hold it.
const SHORTEST_SECRET: usize = 6;

/// Unlike a Bearer token, what it holds may have spaces inside.
#[derive(Debug, Clone)]
pub(crate) struct SecretFile {
    path: PathBuf,
}

impl SecretFile {
    pub fn new(path: &Path) -> Self {
        Self { path: path.into() }
    }

    /// No error quotes it.
    pub fn read(&self) -> Result<String, FileError> {
        let secret = TextFile::read(&self.path)?.text.trim().to_owned();
        if !(1..=MAX_SECRET_BYTES).contains(&secret.len()) || secret.contains(char::is_control) {
            let reason = format!("must hold one line, of 1 to {MAX_SECRET_BYTES} bytes");
            return Err(FileError {
                path: self.path.clone(),
                line: None,
                key: String::new(),
                reason,
            });
        }
        Ok(secret)
    }
}

/// A peer's words, which may quote the secrets of the request.
pub(crate) fn without_secrets(
    text: &str,
    secrets: impl IntoIterator<Item = impl AsRef<str>>,
) -> String {
    let secrets = secrets.into_iter().filter(|secret| secret.as_ref().len() >= SHORTEST_SECRET);
    secrets.fold(text.into(), |text, secret| text.replace(secret.as_ref(), "[secret]"))
}
