"""One folder for each kind of model: its data, blocks, starts, moves and result."""
