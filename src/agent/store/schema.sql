-- Formats 1 and 2. docs/development/store-format.md explains the layout.

-- What outlives a restart, as JSON: 'client-id', 'session', 'losses', 'last-position' and
-- 'acknowledged-alerts'. A reader ignores the keys that it does not know.
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;

-- One row for each start of the agent that stored a report. A report's id is prefix and counter.
CREATE TABLE runs (id INTEGER PRIMARY KEY, prefix INTEGER NOT NULL);

-- What many reports have in common, as JSON, and how many they are.
CREATE TABLE streams (id INTEGER PRIMARY KEY, reports INTEGER NOT NULL, traits TEXT NOT NULL);

CREATE TABLE reports (
    stream INTEGER NOT NULL,
    time_ms INTEGER NOT NULL,
    run INTEGER NOT NULL,
    counter INTEGER NOT NULL,
    measurement INTEGER,         -- 1 dead reckoning, 2 last known, 3 no position; from format 2: 4 simulated, 5 manual
    triggered_after_ms INTEGER,
    lat_e7 INTEGER,
    lon_e7 INTEGER,
    altitude_dm INTEGER,
    accuracy_dm INTEGER,
    vertical_accuracy_dm INTEGER,
    speed_hm_h INTEGER,
    bearing_deg INTEGER,
    climb_hm_h INTEGER,
    radio BLOB,                  -- postcard
    checksum INTEGER NOT NULL,
    PRIMARY KEY (stream, time_ms, run, counter)
) WITHOUT ROWID;
