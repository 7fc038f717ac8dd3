#!/usr/bin/env bash
# Each checker of the seeded simulation catches a bug planted for it.
exec scripts/planted-bugs.sh
