"""Markets, the files they are read from, and survey designs."""
