//! The tokens that the issuer gave, kept for the next start. The operator's files are never written.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::grant::MAX_TOKEN_BYTES;
use crate::support::json;

/// Two tokens, each of whose bytes JSON may write as six.
const MAX_FILE_BYTES: u64 = 16 * MAX_TOKEN_BYTES as u64;

/// A token, which counts only while the operator's part stays what it was.
#[derive(Serialize, Deserialize)]
pub(super) struct Derived {
    /// A hash of what the operator had given when the token was issued.
    origin: String,
    token: String,
}

impl Derived {
    pub fn new(origin: &str, token: &str) -> Self {
        Self { origin: hash(origin), token: token.into() }
    }

    pub fn token_if_from(&self, origin: &str) -> Option<&str> {
        (self.origin == hash(origin)).then_some(&self.token)
    }
}

fn hash(text: &str) -> String {
    STANDARD.encode(digest(&SHA256, text.as_bytes()))
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct SavedTokens {
    pub refresh: Option<Derived>,
    pub access: Option<Derived>,
}

impl SavedTokens {
    /// Without a sound file, the operator's refresh token is all there is to try.
    pub fn load(path: &Path) -> Self {
        let mut bytes = Vec::new();
        let read =
            File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
        let reason = match read.map(|_| json::decode(&bytes)) {
            Ok(Ok(saved)) => return saved,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Self::default(),
            Err(error) => error.to_string(),
            // The parser's words might quote a token.
            Ok(Err(_)) => "the file is damaged".into(),
        };
        warn!("the saved tokens are not used: {}: {reason}", path.display());
        Self::default()
    }

    /// Synced when it returns.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        let (bytes, new) = (json::encode(self), path.with_added_extension("new"));
        replace(path, &new, &bytes).or_else(|error| {
            let _ = fs::remove_file(&new);
            // A full disk still has the blocks of the old file.
            match error.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                    overwrite(path, bytes).map_err(|_| error)
                }
                _ => Err(error),
            }
        })
    }
}

fn replace(path: &Path, new: &Path, bytes: &[u8]) -> io::Result<()> {
    let _ = fs::remove_file(new);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(new)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(new, path)?;
    let folder: PathBuf = std::path::absolute(path)?.parent().into_iter().collect();
    File::open(folder)?.sync_all()
}

/// Spaces fill what is left, so that one write makes the whole change.
fn overwrite(path: &Path, mut bytes: Vec<u8>) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).open(path)?;
    let old_length = file.metadata()?.len().min(MAX_FILE_BYTES) as usize;
    bytes.resize(bytes.len().max(old_length), b' ');
    file.write_all(&bytes)?;
    file.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_refresh(token: &str) -> SavedTokens {
        SavedTokens { refresh: Some(Derived::new("first", token)), access: None }
    }

    #[test]
    fn a_shorter_file_written_in_place_reads_back_and_only_for_its_origin() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("lmc.db.oauth");
        with_refresh("a-long-second-token").save(&path).unwrap();
        overwrite(&path, json::encode(&with_refresh("third"))).unwrap();
        let refresh = SavedTokens::load(&path).refresh.unwrap();
        assert_eq!(refresh.token_if_from("first"), Some("third"));
        assert_eq!(refresh.token_if_from("another"), None);
        fs::write(&path, "{\"refresh\": ").unwrap();
        assert!(SavedTokens::load(&path).refresh.is_none());
    }
}
