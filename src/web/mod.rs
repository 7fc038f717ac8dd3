//! What the replay's page and the console share.
