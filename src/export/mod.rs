//! Tracks as GPX, GeoJSON and CSV.
