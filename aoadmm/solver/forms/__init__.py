"""The ways in which data and a loss supply a factor's ``G`` and ``F``."""
