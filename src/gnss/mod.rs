//! NMEA bytes to fixes.
