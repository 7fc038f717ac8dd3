"""Each module is one check of .ci/run."""
