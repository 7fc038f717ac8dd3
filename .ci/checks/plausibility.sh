#!/usr/bin/env bash
# What each rule holds back on real logs is what the table in docs/development/input.md says.
set -euo pipefail

count() { # WORDS: the number before them in the summary, or 0
    grep -oP "\d+(?= $1)" "$WORK/summary" || echo 0
}

for log in "$SHARED"/nmea/receivers/*.log "$SHARED"/nmea/journeys/*.nmea; do
    "$LMC" fixes "$log" --date 2020-02-07 --held-back >/dev/null 2>"$WORK/summary"
    name=$(basename "$log")
    echo "${name%.*} $(count 'fix(es)? from') $(count 'sentences? at odds') $(count 'epochs? with a glitch')" \
        "$(count 'for a jump in time') $(count 'for a jump in position') $(grep -oP 'confirmed \K\d+' "$WORK/summary")"
done | awk '
    $3 + $4 + $5 + $6 == 0 { logs++; fixes += $2; next }
    { printf "| `%s` | %d | %d | %d | %d | %d | %d |\n", $1, $2, $3, $4, $5, $6, $7 }
    END { printf "| the other %d | %d | 0 | 0 | 0 | 0 | 0 |\n", logs, fixes }
' >"$WORK/found"

sed -n '/^## On real logs/,/^## Suspend/p' docs/development/input.md |
    grep -E '^\| (`|the other)' | cut -d'|' -f1-8 | sed 's/$/|/' | sort >"$WORK/documented"
sort "$WORK/found" | diff "$WORK/documented" -
cat "$WORK/found"
