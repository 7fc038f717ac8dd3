//! Reads the files that people write: configurations, scenarios and tokens.

use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use toml::de::{DeTable, DeValue};

use super::json::{Invalid, segments};
use super::wrong_value::{Syntax, reword};

const MAX_FILE_BYTES: u64 = 4 << 20;
/// The keys that name a file, besides those that end in `-file`.
const PATH_KEYS: [&str; 6] = ["body", "fallback", "path", "reporting", "socket", "store"];

/// A fault in a file, as `path:line: key: reason`.
#[derive(Debug, thiserror::Error)]
pub(crate) struct FileError {
    pub path: PathBuf,
    pub line: Option<usize>,
    /// Dotted, as in `event.2.at`; empty if no key is at fault.
    pub key: String,
    pub reason: String,
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", self.path.display())?;
        if let Some(line) = self.line {
            write!(f, "{line}:")?;
        }
        if !self.key.is_empty() {
            write!(f, " {}:", self.key)?;
        }
        write!(f, " {}", self.reason)
    }
}

/// A file's text, kept so that a later check can still name a line.
#[derive(Debug)]
pub(crate) struct TextFile {
    pub path: PathBuf,
    pub text: String,
}

impl TextFile {
    /// Takes UTF-8, or whatever a byte-order mark announces, with any line ending.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let fault =
            |line, reason| FileError { path: path.into(), line, key: String::new(), reason };
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| fault(None, error.to_string()))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(fault(None, format!("larger than {} MiB", MAX_FILE_BYTES >> 20)));
        }
        let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        match text.find(|c| c == '\0' || (is_malformed && c == char::REPLACEMENT_CHARACTER)) {
            Some(at) => {
                Err(fault(Some(line_at(&text, at)), "not UTF-8 text; save it as UTF-8".into()))
            }
            None => Ok(Self { path: path.into(), text }),
        }
    }

    pub fn toml<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        let fault = |key: String, error: &toml::de::Error| FileError {
            path: self.path.clone(),
            line: error.span().map(|span| line_at(&self.text, span.start)),
            key,
            reason: reword(&error.message().trim().replace('\n', "; "), Syntax::Toml),
        };
        let document = toml::Deserializer::parse(&self.text).map_err(|error| {
            let line = error
                .span()
                .and_then(|span| self.text.lines().nth(line_at(&self.text, span.start) - 1));
            let key = line.and_then(|line| line.split_once('=')).map_or("", |(key, _)| key.trim());
            let fault = fault(key.to_owned(), &error);
            match line.and_then(pasted_character) {
                Some(hint) => FileError { reason: format!("{}; {hint}", fault.reason), ..fault },
                None => fault,
            }
        })?;
        let keys = serde_path_to_error::deserialize(document).map_err(|error| {
            let mut fault = fault(segments(error.path()).join("."), error.inner());
            // Serde sees a date or a time of day as a table.
            let written = error.inner().span().and_then(|span| self.text.get(span));
            if let Some(time) = written.filter(|it| it.parse::<toml::value::Datetime>().is_ok()) {
                fault.reason = fault.reason.replace("not a table", &format!("not {time}"));
            }
            fault
        })?;
        // An empty path would be taken for this file's own folder.
        match self.root().and_then(|root| empty_path_in(&root)) {
            Some(key) => Err(self.fault(&key, "is empty, and must name a file")),
            None => Ok(keys),
        }
    }

    /// A fault in a TOML key that parsed, but makes no sense. A missing key gets its table's line.
    pub fn fault(&self, key: &str, reason: impl fmt::Display) -> FileError {
        let line = self.offset_of(key).map(|offset| line_at(&self.text, offset));
        FileError { path: self.path.clone(), line, key: key.into(), reason: reason.to_string() }
    }

    /// Relative paths start at this file.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    fn root(&self) -> Option<DeValue<'_>> {
        Some(DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner()))
    }

    fn offset_of(&self, key: &str) -> Option<usize> {
        let root = self.root()?;
        let steps = key.split('.').scan(&root, |value, step| {
            let next = match step.parse::<usize>() {
                Ok(index) => value.get(index),
                Err(_) => value.get(step),
            }?;
            *value = next.get_ref();
            Some(next.span().start)
        });
        steps.last()
    }
}

impl Invalid {
    /// The same fault, told of the JSON file that held the message.
    pub fn in_file(self, file: &TextFile) -> FileError {
        let line = self.line.or_else(|| self.line_in(&file.text));
        FileError { path: file.path.clone(), line, key: self.member.join("."), reason: self.reason }
    }

    fn line_in(&self, text: &str) -> Option<usize> {
        let steps = self.member.iter().scan(text, |value, step| {
            let next: &RawValue = match serde_json::from_str::<Vec<&RawValue>>(value) {
                Ok(items) => items.get(step.parse::<usize>().ok()?).copied()?,
                Err(_) => {
                    serde_json::from_str::<HashMap<String, &RawValue>>(value).ok()?.remove(step)?
                }
            };
            *value = next.get();
            Some(*value)
        });
        Some(line_at(text, steps.last()?.as_ptr().addr() - text.as_ptr().addr()))
    }
}

/// The dotted key of a path that is empty or blank.
fn empty_path_in(value: &DeValue) -> Option<String> {
    let below = |step: &dyn fmt::Display, value| Some(format!("{step}.{}", empty_path_in(value)?));
    match value {
        DeValue::Array(items) => {
            items.iter().enumerate().find_map(|(index, item)| below(&index, item.get_ref()))
        }
        DeValue::Table(table) => table.iter().find_map(|(key, value)| {
            let (key, value): (&str, _) = (key.get_ref(), value.get_ref());
            let is_path = key.ends_with("-file") || PATH_KEYS.contains(&key);
            let is_empty = value.as_str().is_some_and(|text| text.trim().is_empty());
            if is_path && is_empty { Some(key.into()) } else { below(&key, value) }
        }),
        _ => None,
    }
}

/// Text pasted from a document or a web page has characters that look like TOML's, and are not.
fn pasted_character(line: &str) -> Option<&'static str> {
    line.chars().find_map(|character| match character {
        '‘' | '’' | '“' | '”' | '„' => {
            Some("the line has a curly quote, so type a straight one")
        }
        '\u{a0}' | '\u{200b}' | '\u{202f}' | '\u{3000}' => {
            Some("the line has a no-break or invisible space, so type it again")
        }
        _ => None,
    })
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<TextFile, FileError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        TextFile::read(file.path())
    }

    #[test]
    fn a_file_from_windows_reads_like_a_clean_one() {
        let text = "\u{feff}label = \"Süd\"\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            assert_eq!(read(bytes).unwrap().text, "label = \"Süd\"\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_at_its_line() {
        let error = read(b"a = 1\nlabel = \"S\xfcd\"\n").unwrap_err();
        assert_eq!((error.line, &*error.reason), (Some(2), "not UTF-8 text; save it as UTF-8"));
    }

    #[test]
    fn a_pasted_quote_or_space_is_named() {
        for (text, hint) in [("a = “b”", "a curly quote"), ("a =\u{a0}\"b\"", "a no-break")] {
            let error = read(text.as_bytes()).unwrap().toml::<toml::Table>().unwrap_err();
            assert!(error.reason.contains(hint), "{error}");
        }
    }

    #[test]
    fn a_later_check_finds_the_line_of_its_key() {
        let text = "[[event]]\nat = 1\n\n[[event]]\n# late\nat = 2\n".into();
        let file = TextFile { path: "s.toml".into(), text };
        assert_eq!(
            file.fault("event.1.at", "too late").to_string(),
            "s.toml:6: event.1.at: too late"
        );
        assert_eq!(file.fault("event.1.do", "missing").line, Some(4));
    }
}
