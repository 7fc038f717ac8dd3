#!/usr/bin/env bash
# Each feature set of docs/development/building.md builds without a warning, and the library alone stays small.
# The default set is linted by .ci/run itself.
set -euo pipefail

for features in "" daemon modem-manager sip server; do
    cargo clippy --locked --no-default-features --features "$features" --all-targets -- -D warnings
done

crates=$(cargo tree --locked --no-default-features --edges normal --prefix none | cut -d' ' -f1,2 | sort -u)
count=$(wc -l <<<"$crates")
echo "the library alone is $count crates"
[ "$count" -le 89 ]
if grep -E '^(tokio|hyper|reqwest|rustls|clap) ' <<<"$crates"; then
    echo "the library alone must have no runtime, TLS or command line" >&2
    exit 1
fi
