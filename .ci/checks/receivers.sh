#!/usr/bin/env bash
# Real receivers' logs give the fixes that gpsd finds, and gpsbabel reads every format back.
set -euo pipefail

journeys=$SHARED/nmea/journeys

same() { # WHAT EXPECTED FOUND
    if [[ $2 != "$3" ]]; then
        echo "$1: expected $2, found $3" >&2
        exit 1
    fi
}

journey() { # NAME FIXES FIRST-DAY LAST-DAY [FLAG...]
    "$LMC" fixes "$journeys/$1.nmea" "${@:5}" >"$WORK/fixes"
    same "$1" "$2 $3 $4 true" "$(jq -rs 'map(.time) |
        "\(length) \(first[:10]) \(last[:10]) \(. == unique)"' "$WORK/fixes")"
}

"$SHARED/tools/check-fixes" "$LMC" "$SHARED/nmea/receivers"
# Another sentence of the epoch can hide one that is wrongly refused, so count those too.
for log in "$SHARED"/nmea/receivers/*.log "$journeys"/*.nmea; do
    "$LMC" fixes "$log" --date 2020-01-01
done >/dev/null 2>"$WORK/tallies"
same "logs with corrupt fields" 0 "$(grep -c corrupt "$WORK/tallies")"

journey android-gnsslogger 48 2023-11-07 2023-11-07
journey bad-rmc-checksums 1748 2020-02-07 2020-02-07 --date 2020-02-07
journey bad-rmc-checksums 1748 2020-02-07 2020-02-07 --ignore-checksums
journey drive-past-midnight 4469 2005-09-25 2005-09-26
journey drive-with-gaps 1654 2020-02-07 2020-02-07
journey rtcm-mixed 158 2022-02-08 2022-02-08
journey ship-week-rollover 1000 1994-12-15 1994-12-16
journey ship-week-rollover 1000 2014-07-31 2014-08-01 --not-before 2010-01-01

drive=$journeys/drive-past-midnight.nmea
"$LMC" fixes "$drive" | jq -r '[.lat, .lon, .time[:19]] | @tsv' >"$WORK/written"
for format in gpx geojson csv; do
    "$LMC" fixes "$drive" --format $format >"$WORK/track"
    gpsbabel -w -t -i ${format/csv/unicsv} -f "$WORK/track" -x transform,wpt=trk,del \
        -o gpx -F "$WORK/back.gpx"
    python3 - "$WORK/written" "$WORK/back.gpx" $format <<'PYTHON'
import sys
from xml.etree import ElementTree

written, back, name = sys.argv[1:]
rows = [line.split() for line in open(written)]
points = ElementTree.parse(back).findall("{*}wpt")
for (lat, lon, time), point in zip(rows, points, strict=True):
    assert abs(float(point.get("lat")) - float(lat)) < 1e-8, (name, time)
    assert abs(float(point.get("lon")) - float(lon)) < 1e-8, (name, time)
    # gpsbabel takes no time from GeoJSON.
    assert name == "geojson" or point.findtext("{*}time") == time + "Z", (name, time)
print(f"gpsbabel reads {len(points)} points of {name} back")
PYTHON
done
