"""Finding a good start, for any model."""
