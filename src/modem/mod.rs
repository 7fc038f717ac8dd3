//! A modem's AT port.
