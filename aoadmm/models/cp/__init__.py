"""The CP model, of one array or of several that share factors."""
