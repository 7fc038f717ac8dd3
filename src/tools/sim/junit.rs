//! A replay's checked expectations as JUnit XML.

use std::io;

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, Event};

use super::Replay;
use super::expectation::Check;
use super::summary::Summary;
use crate::support::export::xml::{attribute, text};

/// A test case for each check, and a property for each number of the summary.
pub(crate) fn render(suite: &str, Replay { checks, summary, .. }: &Replay) -> io::Result<Vec<u8>> {
    let failures = checks.iter().filter(|check| !check.is_met).count();
    let mut writer = Writer::new(Vec::new());
    writer.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
    new_line(&mut writer, 0)?;
    writer.create_element("testsuites").write_inner_content(|writer| {
        new_line(writer, 1)?;
        writer
            .create_element("testsuite")
            .with_attribute(attribute("name", suite))
            .with_attribute(attribute("tests", &checks.len().to_string()))
            .with_attribute(attribute("failures", &failures.to_string()))
            .with_attribute(("errors", "0"))
            .write_inner_content(|writer| {
                properties(writer, summary)?;
                checks.iter().try_for_each(|check| case(writer, suite, check))?;
                new_line(writer, 1)
            })?;
        new_line(writer, 0)
    })?;
    new_line(&mut writer, 0)?;
    Ok(writer.into_inner())
}

fn properties(writer: &mut Writer<Vec<u8>>, summary: &Summary) -> io::Result<()> {
    new_line(writer, 2)?;
    let write_all = |writer: &mut Writer<Vec<u8>>| {
        for row in summary.rows() {
            let Ok(value) = row.value else { continue };
            new_line(writer, 3)?;
            let attributes = [("name", row.name), ("value", &value.to_string())];
            writer.create_element("property").with_attributes(attributes).write_empty()?;
        }
        new_line(writer, 2)
    };
    writer.create_element("properties").write_inner_content(write_all).map(drop)
}

fn case(writer: &mut Writer<Vec<u8>>, suite: &str, check: &Check) -> io::Result<()> {
    new_line(writer, 2)?;
    writer
        .create_element("testcase")
        .with_attribute(attribute("classname", suite))
        .with_attribute(attribute("name", &check.name))
        .write_inner_content(|writer| {
            if !check.is_met {
                let message = attribute("message", &check.finding);
                // GitLab shows only the text, and other readers only the attribute.
                let failure = writer.create_element("failure").with_attribute(message);
                failure.write_text_content(text(&check.finding))?;
            }
            Ok(())
        })
        .map(drop)
}

/// The writer's own indentation would break a test case over several lines.
fn new_line(writer: &mut Writer<Vec<u8>>, depth: usize) -> io::Result<()> {
    writer.write_event(Event::Text(text(&format!("\n{}", "  ".repeat(depth)))))
}
