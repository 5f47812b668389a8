"""What every part needs of the machine: safe files, signals, threads and compiled code."""
