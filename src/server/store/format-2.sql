-- What format 2 adds to format 1. The alerts that a store already holds get no alarm.
CREATE TABLE alarms (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    body TEXT NOT NULL,           -- JSON
    acknowledged_by TEXT,         -- both are NULL while the alarm is open
    acknowledged_at INTEGER
);
CREATE INDEX alarms_by_acknowledgement ON alarms (acknowledged_at);
