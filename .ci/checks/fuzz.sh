#!/usr/bin/env bash
# The fuzz targets compile the parsers' sources themselves, so only this shows that they still build.
set -euo pipefail

cargo check --quiet --manifest-path fuzz/Cargo.toml
