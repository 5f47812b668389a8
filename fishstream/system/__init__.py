"""Services of the operating system: safe file output, signals, threads and compiled code."""
