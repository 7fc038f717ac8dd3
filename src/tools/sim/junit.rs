//! A replay's verdicts as JUnit XML.

use super::Verdict;
use crate::support::export::write_xml_text;

fn xml_text(text: &str) -> String {
    let mut escaped = String::new();
    write_xml_text(&mut escaped, text);
    escaped
}

/// One test case for each expectation.
pub(crate) fn render(suite: &str, verdicts: &[Verdict]) -> String {
    let (suite, tests) = (xml_text(suite), verdicts.len());
    let failures = verdicts.iter().filter(|verdict| !verdict.is_met()).count();
    let case = |verdict: &Verdict| {
        let name = xml_text(&verdict.expectation.to_string());
        let failure = (!verdict.is_met())
            .then(|| format!("<failure message=\"{}\"/>", xml_text(&verdict.to_string())));
        format!(
            "    <testcase classname=\"{suite}\" name=\"{name}\">{}</testcase>\n",
            failure.unwrap_or_default()
        )
    };
    let cases: String = verdicts.iter().map(case).collect();
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n  \
         <testsuite name=\"{suite}\" tests=\"{tests}\" failures=\"{failures}\" errors=\"0\">\n{cases}  \
         </testsuite>\n</testsuites>\n"
    )
}
