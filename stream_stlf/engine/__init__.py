"""One meter and a fleet of them. No I/O."""
