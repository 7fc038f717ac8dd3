#!/usr/bin/env bash
# Generated reports and the samples of docs/development/sip-xml.md are valid under the schema of TS 24.379,
# and the tests' documents have every element of it. Needs lxml.
set -euo pipefail

MCLOC_XML_DIR=$WORK cargo test --locked --quiet --lib protocol::sip::xml::tests::reports
[ "$(find "$WORK" -name 'report-*.xml' | wc -l)" -ge 300 ]
awk -v work="$WORK" '
    /^```xml/ { file = work "/sample-" ++samples ".xml"; next }
    /^```/ { file = "" }
    file { print >file }
    END { exit samples < 2 }
' docs/development/sip-xml.md
cp tests/fixtures/sip/every-element.xml "$WORK"
python3 "$SHARED/tools/check-xml" "$WORK"/*.xml

missing=$(comm -23 \
    <(grep -oP '<xs:element name=" ?\K[^"]+' "$SHARED/3gpp/TS24379_mcpttlocation.xsd" | sort -u) \
    <(grep -ohP '<\K[\w-]+' "$WORK"/every-element.xml "$WORK"/report-*.xml | sort -u))
if [ -n "$missing" ]; then
    echo "elements of the schema that no test has: $missing" >&2
    exit 1
fi
