//! Says what is wrong with a value in the words of whoever wrote it, where serde uses Rust's.

/// The file's syntax, which has its own name for a set of keys and values.
#[derive(Clone, Copy)]
pub(super) enum Syntax {
    Json,
    Toml,
}

/// Turns `invalid type: string "x", expected f64` into `must be a number, not the text "x"`.
/// A message of any other kind stays as it is.
pub(super) fn reword(message: &str, syntax: Syntax) -> String {
    if message.ends_with("socket address syntax") {
        return format!("must be {}", wanted("socket address", syntax));
    }
    let Some((complaint, expected)) = message.rsplit_once(", expected ") else {
        return message.into();
    };
    let after = |prefix| complaint.strip_prefix(prefix);
    let expected = wanted(expected, syntax);
    if let Some(value) = after("invalid type: ").or(after("invalid value: ")) {
        format!("must be {expected}, not {}", found(value, syntax))
    } else if let Some(name) = after("unknown variant ") {
        format!("must be {expected}, not {name}")
    } else if after("invalid length ").is_some() {
        format!("must be {expected}")
    } else {
        message.into()
    }
}

fn wanted(expected: &str, syntax: Syntax) -> &str {
    match expected {
        "f32" | "f64" => "a number",
        "u8" => "a whole number from 0 to 255",
        "u16" => "a whole number from 0 to 65535",
        "u32" => "a whole number from 0 to 4294967295",
        "u64" | "usize" => "a whole number of 0 or more",
        "a nonzero u8" => "a whole number from 1 to 255",
        "a nonzero u16" => "a whole number from 1 to 65535",
        "a nonzero u32" => "a whole number from 1 to 4294967295",
        "a nonzero u64" | "a nonzero usize" => "a whole number of 1 or more",
        "i8" | "i16" | "i32" | "i64" => "a whole number",
        "a boolean" => "true or false",
        "a string" | "a borrowed string" | "string or map" | "variant identifier" => {
            "text in quotes"
        }
        "path string" => "a path in quotes",
        "a duration" => r#"a time with its unit, such as "10s" or "5m""#,
        "socket address" => r#"an IP address and a port, such as "127.0.0.1:8480""#,
        "a sequence" => "a list in square brackets",
        "a map" => syntax.table(),
        _ if expected.starts_with("struct ") => syntax.table(),
        _ if expected.starts_with("enum ") => "text in quotes",
        _ => expected,
    }
}

fn found(value: &str, syntax: Syntax) -> String {
    let literal = |kind| value.strip_prefix(kind)?.strip_prefix(" `")?.strip_suffix('`');
    let literal = ["integer", "floating point", "boolean"].into_iter().find_map(literal);
    match (value, value.strip_prefix("string ")) {
        (_, Some(text)) => format!("the text {text}"),
        ("sequence", _) => "a list".into(),
        ("map", _) => syntax.table().into(),
        ("unit value", _) => "null".into(),
        _ => literal.unwrap_or(value).into(),
    }
}

impl Syntax {
    fn table(self) -> &'static str {
        match self {
            Self::Json => "an object",
            Self::Toml => "a table",
        }
    }
}
