"""The table of options, and the parsers of their values. `--help` loads this, so it is light."""
