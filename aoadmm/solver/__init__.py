"""AO-ADMM: the start, the ADMM step, the sweep, and the loop that drives it. Internal."""
