-- Devices, configurations, requests and subscriptions, each as JSON.
CREATE TABLE documents (
    kind TEXT NOT NULL,
    key TEXT NOT NULL,
    body TEXT NOT NULL,
    PRIMARY KEY (kind, key)
);

-- Times are milliseconds since 1970.
CREATE TABLE reports (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    device INTEGER NOT NULL,
    time INTEGER NOT NULL,        -- of measurement, or of arrival if the report has none
    triggered INTEGER NOT NULL,   -- orders the reports of one last known position
    received INTEGER NOT NULL,
    is_history INTEGER NOT NULL,
    id TEXT,                      -- ext.id
    content TEXT NOT NULL,        -- a LocationHistoryEvent without its ext
    ext TEXT                      -- the rest of ext
);
CREATE INDEX reports_by_time ON reports (device, time, triggered);
CREATE INDEX reports_by_arrival ON reports (device);
CREATE UNIQUE INDEX reports_by_id ON reports (device, id) WHERE id IS NOT NULL;

-- Notifications that their receiver has yet to acknowledge.
CREATE TABLE outbox (
    owner TEXT NOT NULL,
    number INTEGER NOT NULL,
    body TEXT NOT NULL,
    PRIMARY KEY (owner, number)
);
