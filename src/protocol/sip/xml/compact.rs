//! Has `quick_xml` write a document with no white space, as it may have to fit in a datagram.

use std::fmt::Display;
use std::io;

use quick_xml::events::attributes::Attribute;
use quick_xml::events::{BytesDecl, BytesText, Event};
use quick_xml::name::QName;

use crate::support::export::xml::escape;

pub(super) type Xml = quick_xml::Writer<Vec<u8>>;
/// Writes what stands inside an element.
type Content<'a> = &'a dyn Fn(&mut Xml) -> io::Result<()>;

pub(super) fn document(root: &str, namespace: &str, content: Content) -> String {
    let mut xml = Xml::new(Vec::new());
    xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))
        .and_then(|()| element(&mut xml, root, &[("xmlns", namespace)], content))
        .expect("writing to memory cannot fail");
    String::from_utf8(xml.into_inner()).expect("only text was written")
}

/// `path` is a name, or several with `/` between, each inside the one before. The attributes and the
/// content belong to the last.
pub(super) fn element(
    xml: &mut Xml,
    path: &str,
    attributes: &[(&str, &str)],
    content: Content,
) -> io::Result<()> {
    if let Some((outer, inner)) = path.split_once('/') {
        return element(xml, outer, &[], &|xml| element(xml, inner, attributes, content));
    }
    let attributes = attributes
        .iter()
        .map(|(name, value)| Attribute { key: QName(name), value: escaped(value).into() });
    xml.create_element(path).with_attributes(attributes).write_inner_content(content).map(drop)
}

/// An [`element`] that holds only text.
pub(super) fn leaf(
    xml: &mut Xml,
    path: &str,
    attributes: &[(&str, &str)],
    value: &dyn Display,
) -> io::Result<()> {
    let text = BytesText::from_escaped(escaped(&value.to_string()));
    element(xml, path, attributes, &|xml| xml.write_event(Event::Text(text.borrow())))
}

/// A reader would change bare tabs and line ends, and an id must come back as it was given.
/// `quick_xml` escapes those two only in attributes, and there it would change apostrophes too.
fn escaped(text: &str) -> String {
    escape(text).replace('\t', "&#9;").replace('\n', "&#10;")
}
