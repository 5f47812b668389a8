"""Each command's work, between the command line and the pipeline."""
