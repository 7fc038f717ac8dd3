//! `lms-information/v1`: the messages between requesters and a server.
