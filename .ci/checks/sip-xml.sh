#!/usr/bin/env bash
# Generated reports and the samples of docs/reference/sip-xml.md are valid under the schema of TS 24.379,
# and the tests' documents have every element of it. Needs lxml.
set -euo pipefail

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

MCLOC_XML_DIR=$work cargo test --locked --quiet --lib protocol::sip::xml::tests::reports
[ "$(find "$work" -name 'report-*.xml' | wc -l)" -ge 300 ]
awk -v work="$work" '
    /^```xml/ { file = work "/sample-" ++samples ".xml"; next }
    /^```/ { file = "" }
    file { print >file }
    END { exit samples < 2 }
' docs/reference/sip-xml.md
cp tests/fixtures/sip/every-element.xml "$work"
python3 "$SHARED/tools/check-xml" "$work"/*.xml

missing=$(comm -23 \
    <(grep -oP '<xs:element name=" ?\K[^"]+' "$SHARED/3gpp/TS24379_mcpttlocation.xsd" | sort -u) \
    <(grep -ohP '<\K[\w-]+' "$work"/every-element.xml "$work"/report-*.xml | sort -u))
if [ -n "$missing" ]; then
    echo "elements of the schema that no test has: $missing" >&2
    exit 1
fi
