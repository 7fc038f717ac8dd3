//! Writes a document with no white space, as it may have to fit in a datagram.

use std::fmt::Display;

use crate::support::export::xml::escape;

pub(super) struct Writer {
    text: String,
    open: Vec<String>,
}

impl Writer {
    pub fn new(root: &str, namespace: &str) -> Self {
        let text = r#"<?xml version="1.0" encoding="UTF-8"?>"#.into();
        let mut writer = Self { text, open: Vec::new() };
        writer.open(root).attribute("xmlns", namespace);
        writer
    }

    /// `path` is a name, or several with `/` between, each inside the one before.
    pub fn open(&mut self, path: &str) -> &mut Self {
        for name in path.split('/') {
            self.text.extend(["<", name, ">"]);
        }
        self.open.push(path.to_owned());
        self
    }

    /// Adds to the tag that has just been opened.
    pub fn attribute(&mut self, name: &str, value: &str) -> &mut Self {
        self.text.pop();
        self.text.extend([" ", name, "=\"", &escaped(value), "\">"]);
        self
    }

    /// Gives the open element its text, and closes it.
    pub fn value(&mut self, value: &dyn Display) {
        self.text.push_str(&escaped(&value.to_string()));
        self.close();
    }

    /// Closes all that the last `open` opened.
    pub fn close(&mut self) {
        for name in self.open.pop().iter().flat_map(|path| path.rsplit('/')) {
            self.text.extend(["</", name, ">"]);
        }
    }

    pub fn finish(mut self) -> String {
        while !self.open.is_empty() {
            self.close();
        }
        self.text
    }
}

/// A reader would change bare tabs and line ends, and an id must come back as it was given.
fn escaped(text: &str) -> String {
    escape(text).replace('\t', "&#9;").replace('\n', "&#10;").replace('\r', "&#13;")
}
