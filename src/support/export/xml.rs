//! Users' text as XML, for `quick_xml` to write.

use quick_xml::escape::partial_escape;
use quick_xml::events::BytesText;
use quick_xml::events::attributes::Attribute;
use quick_xml::name::QName;

pub(crate) fn text(text: &str) -> BytesText<'static> {
    BytesText::from_escaped(escape(text))
}

pub(crate) fn attribute<'a>(name: &'a str, value: &str) -> Attribute<'a> {
    Attribute { key: QName(name), value: escape(value).into() }
}

/// XML 1.0 has no way to write most control characters, so those become U+FFFD.
pub(crate) fn escape(text: &str) -> String {
    let is_forbidden = |c| matches!(c, ..' ' | '\u{fffe}' | '\u{ffff}') && !"\t\n\r".contains(c);
    partial_escape(text.replace(is_forbidden, "\u{fffd}")).replace('"', "&quot;")
}
