//! MC service IDs, group IDs and functional aliases, which are URIs.

use percent_encoding::percent_decode_str;

/// Whether two URIs name the same party. Scheme, host and parameters are compared whatever their
/// case, and the user part exactly, with escapes undone (RFC 3261 clause 19.1.4).
pub(crate) fn is_same_identity(a: &str, b: &str) -> bool {
    let (Some(a_parts), Some(b_parts)) = (parts(a), parts(b)) else { return a == b };
    let ([a_scheme, a_user, a_host], [b_scheme, b_user, b_host]) = (a_parts, b_parts);
    a_scheme.eq_ignore_ascii_case(b_scheme)
        && a_host.eq_ignore_ascii_case(b_host)
        && percent_decode_str(a_user).eq(percent_decode_str(b_user))
}

/// Whether one of `ids` names the same party as `id`.
pub(crate) fn has_identity(ids: &[String], id: &str) -> bool {
    ids.iter().any(|known| is_same_identity(known, id))
}

/// For looking identities up: two have equal keys just if they name the same party.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct IdentityKey(String, Vec<u8>, Option<String>);

impl From<&str> for IdentityKey {
    fn from(uri: &str) -> Self {
        parts(uri).map_or(Self(uri.into(), Vec::new(), None), |[scheme, user, host]| {
            let user = percent_decode_str(user).collect();
            Self(scheme.to_ascii_lowercase(), user, Some(host.to_ascii_lowercase()))
        })
    }
}

/// Scheme, user, and the host with all that follows it.
fn parts(uri: &str) -> Option<[&str; 3]> {
    let (scheme, rest) = uri.split_once(':')?;
    let (user, host) = rest.split_once('@')?;
    Some([scheme, user, host])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_counts_only_in_the_user_part() {
        let ours = "sip:unit7@mcptt.example.org";
        for same in [
            "sip:unit7@MCPTT.Example.ORG",
            "SIP:unit7@mcptt.example.org",
            "sip:%75nit7@mcptt.example.org",
        ] {
            assert!(is_same_identity(ours, same), "{same}");
        }
        for other in [
            "sip:Unit7@mcptt.example.org",
            "sips:unit7@mcptt.example.org",
            "sip:unit7@example.org",
            "unit7",
        ] {
            assert!(!is_same_identity(ours, other), "{other}");
        }
    }
}
