//! From the bytes of a document to its elements, at a bounded cost.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use roxmltree::{Document, Node, ParsingOptions};

use super::element::Element;
use super::findings::XmlError;
use crate::protocol::sip::service::Service;
use crate::support::limits::MAX_DEPTH;

const MAX_BYTES: usize = 64 << 10;
const MAX_NODES: u32 = 8192;
/// The most attributes of an element and its ancestors together. The parser's time grows with the
/// square of their number.
const MAX_ATTRIBUTES: usize = 128;
/// Attributes in this namespace only say where the schema is, so the agent ignores them.
const SCHEMA_INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";

pub(super) fn parse(service: Service, body: &[u8]) -> Result<Element, XmlError> {
    parse_as("location-info", &service.location_namespace(), body)
}

/// Gives the root, which must have this name.
pub(super) fn parse_as(name: &str, namespace: &str, body: &[u8]) -> Result<Element, XmlError> {
    if body.len() > MAX_BYTES {
        return Err(XmlError::new(&format!("the document is larger than {MAX_BYTES} bytes")));
    }
    let text = decode(body)?;
    // Templates leave a line break before the declaration, and C programs a zero byte at the end.
    let text = text.trim_matches(|c: char| c.is_ascii_whitespace() || c == '\0');
    check_bounds(text)?;
    let options = ParsingOptions { nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    let document = Document::parse_with_options(text, options).map_err(|error| {
        XmlError::new(&match error {
            roxmltree::Error::NodesLimitReached => format!("more than {MAX_NODES} XML nodes"),
            _ => format!("malformed XML: {error}"),
        })
    })?;
    if document.descendants().any(is_encrypted) {
        return Err(XmlError::new("type='Encrypted': XML encryption is not supported"));
    }
    let root = convert(document.root_element(), namespace);
    match root.is(name) {
        true => Ok(root),
        false => Err(XmlError::new(&format!(
            "the root is {:.100}, not {name} of {namespace}",
            root.name
        ))),
    }
}

fn decode(body: &[u8]) -> Result<Cow<'_, str>, XmlError> {
    let (encoding, bom_length) = match (Encoding::for_bom(body), body) {
        (Some(found), _) => found,
        (None, [b'<', 0, ..]) => (UTF_16LE, 0),
        (None, [0, b'<', ..]) => (UTF_16BE, 0),
        (None, _) => (declared_encoding(body)?, 0),
    };
    let text = encoding.decode_without_bom_handling_and_without_replacement(&body[bom_length..]);
    text.ok_or_else(|| XmlError::new(&format!("the document is not valid {}", encoding.name())))
}

fn declared_encoding(body: &[u8]) -> Result<&'static Encoding, XmlError> {
    let first_tag = body.trim_ascii_start().split(|byte| *byte == b'>').next().unwrap_or_default();
    let declaration = str::from_utf8(first_tag).ok().filter(|tag| tag.starts_with("<?xml"));
    let label = declaration.and_then(|it| it.split_once("encoding")?.1.split(['"', '\'']).nth(1));
    let Some(label) = label else { return Ok(UTF_8) };
    // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    let encoding = Encoding::for_label(label.as_bytes()).map(Encoding::output_encoding);
    encoding.ok_or_else(|| XmlError::new(&format!("the encoding '{label:.40}' is unknown")))
}

/// Refuses what would cost stack or time, before anything is built. The parser finds
/// the faults of syntax.
fn check_bounds(mut text: &str) -> Result<(), XmlError> {
    // For each open element, its attributes and those of the elements around it.
    let mut open = Vec::new();
    while let Some((_, rest)) = text.split_once('<') {
        let unparsed = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")]
            .iter()
            .find_map(|(start, end)| Some((rest.strip_prefix(start)?, end)));
        if let Some((inside, end)) = unparsed {
            text = inside.split_once(end).map_or("", |(_, after)| after);
            continue;
        }
        if rest.starts_with('!') {
            return Err(XmlError::new("a DTD is not allowed"));
        }
        let (tag, own_attributes) = tag_at(rest);
        text = &rest[tag.len()..];
        if tag.starts_with('/') {
            open.pop();
            continue;
        }
        let attributes = open.last().unwrap_or(&0) + own_attributes;
        if open.len() == MAX_DEPTH {
            return Err(XmlError::new(&format!("elements nest more than {MAX_DEPTH} deep")));
        }
        if attributes > MAX_ATTRIBUTES {
            return Err(XmlError::new(&format!("more than {MAX_ATTRIBUTES} attributes")));
        }
        if !tag.ends_with('/') {
            open.push(attributes);
        }
    }
    Ok(())
}

/// The text up to the `>` that ends a tag, and how many quoted values it has.
fn tag_at(text: &str) -> (&str, usize) {
    let (mut quote, mut values) = (None, 0);
    for (index, byte) in text.bytes().enumerate() {
        match (quote, byte) {
            (None, b'>') => return (&text[..index], values),
            (None, b'"' | b'\'') => (quote, values) = (Some(byte), values + 1),
            (Some(opening), _) if opening == byte => quote = None,
            _ => {}
        }
    }
    (text, values)
}

fn is_encrypted(node: Node) -> bool {
    node.tag_name().name() == "EncryptedData"
        || node.attributes().any(|attribute| is_type(&attribute, "Encrypted"))
}

fn is_type(attribute: &roxmltree::Attribute, protection: &str) -> bool {
    attribute.name().eq_ignore_ascii_case("type")
        && attribute.value().trim().eq_ignore_ascii_case(protection)
}

/// A name in no namespace counts as the schema's.
fn name_in(ours: &str, namespace: Option<&str>, name: &str) -> String {
    match namespace.filter(|it| !it.is_empty() && !it.trim().eq_ignore_ascii_case(ours)) {
        Some(foreign) => format!("{{{foreign:.48}}}{name}"),
        None => name.to_owned(),
    }
}

fn convert(node: Node, ours: &str) -> Element {
    let tag = node.tag_name();
    let mut element = Element::named(&name_in(ours, tag.namespace(), tag.name()));
    if element.name.starts_with('{') {
        return element;
    }
    for attribute in node.attributes() {
        if attribute.namespace() != Some(SCHEMA_INSTANCE) && !is_type(&attribute, "Normal") {
            let name = format!("@{}", name_in(ours, attribute.namespace(), attribute.name()));
            element.children.push(Element {
                name,
                text: attribute.value().into(),
                children: vec![],
            });
        }
    }
    let mut text = String::new();
    for child in node.children() {
        if child.is_text() {
            text.push_str(child.text().unwrap_or_default());
        } else if child.is_element() {
            match convert(child, ours) {
                extension if extension.is("anyExt") => element.children.extend(extension.children),
                child => element.children.push(child),
            }
        }
    }
    Element { text: text.trim().into(), ..element }
}
