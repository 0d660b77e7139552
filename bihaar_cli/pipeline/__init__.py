"""One input to its products, and many inputs over local processes or a cluster."""
