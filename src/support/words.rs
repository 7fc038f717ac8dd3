//! Wording that messages share.

/// A number with its noun, as in `1 report` and `2 fixes`.
pub(crate) fn count(number: impl TryInto<u8> + Copy + std::fmt::Display, thing: &str) -> String {
    format!("{number} {}", noun(number, thing))
}

/// The form of a regular noun that goes with this number.
pub(crate) fn noun(number: impl TryInto<u8>, thing: &str) -> String {
    match number.try_into() {
        Ok(1) => thing.into(),
        _ if thing.ends_with('x') => format!("{thing}es"),
        _ => format!("{thing}s"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_is_singular() {
        let counted = [0, 1, 2, 257].map(|number| count(number, "report"));
        assert_eq!(counted, ["0 reports", "1 report", "2 reports", "257 reports"]);
        assert_eq!([count(1, "fix"), count(2, "fix")], ["1 fix", "2 fixes"]);
    }
}
