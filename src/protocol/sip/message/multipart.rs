//! Finds one part of a body (RFC 2046 clause 5.1, RFC 5621).

use super::frame::split_head;
use super::{Fault, Headers, parameter, without_parameters};

const MAX_DEPTH: usize = 4;

pub(super) fn find<'a>(
    headers: &Headers,
    body: &'a [u8],
    wanted: &str,
    depth: usize,
) -> Result<Option<&'a [u8]>, Fault> {
    let content_type = headers.all("Content-Type").next().unwrap_or_default();
    let media_type = without_parameters(content_type).to_ascii_lowercase();
    if media_type == wanted {
        return Ok(Some(body));
    }
    if !media_type.starts_with("multipart/") {
        return Ok(None);
    }
    if depth == MAX_DEPTH {
        return Err(Fault(400, "multipart bodies are nested too deeply"));
    }
    let boundary = parameter(content_type, "boundary").filter(|it| !it.is_empty());
    for part in parts(body, boundary.ok_or(Fault(400, "a multipart body has no boundary"))?)? {
        let Some((head, content)) = split_head(part) else { continue };
        let (headers, _) = Headers::parse(&String::from_utf8_lossy(head));
        if let Some(found) = find(&headers, content, wanted, depth + 1)? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// A last boundary that is missing or lacks its two hyphens is forgiven.
fn parts<'a>(body: &'a [u8], boundary: &str) -> Result<Vec<&'a [u8]>, Fault> {
    let delimiter = format!("--{boundary}");
    let (mut parts, mut start, mut at) = (Vec::new(), None, 0);
    for line in body.split_inclusive(|byte| *byte == b'\n') {
        let rest = line.trim_ascii_end().strip_prefix(delimiter.as_bytes());
        if let Some(rest @ (b"" | b"--")) = rest {
            parts.extend(start.map(|start| &body[start..at]));
            if rest == b"--" {
                return Ok(parts);
            }
            start = Some(at + line.len());
        }
        at += line.len();
    }
    parts.push(&body[start.ok_or(Fault(400, "a multipart body lacks its boundary"))?..]);
    Ok(parts)
}
