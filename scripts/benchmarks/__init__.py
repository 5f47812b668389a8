"""One module for each topic, with `measure(folder, runs) -> list[Row]`."""
