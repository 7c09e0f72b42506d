"""The tuned constants of PARAFAC2, each with what it trades. None changes the objective."""

DISAGREEMENT = 100.0  # the price of unequal cross-products; more is stricter, and restarts more
ABSENT_COMPONENT = 0.1  # the least rho on a profile, over its slice's; less agrees more slowly
EMPTY_SLICE = 1e-5  # the same for a whole slice, over the mean one
JUDGING_STEPS = 3  # times five, from the fit's duals, to measure its stationarity
ROOT_ROUNDS = 30  # of turning the root of the cross-product towards non-negative entries
RECONCILING_ROUNDS = 300  # of projections after a fit that was cut short; each is a short sweep
SLICE_SPARE = 4  # the core's directions beyond the rank: truer, and slower
SLICE_TOL = 1e-4  # the gain a sweep at which a start on the core is good enough to compare
SLICE_WINDOW = 3  # sweeps that are judged together
OUTSIDERS = 7  # random starts that race the core's best on the data; fewer miss more often
FILL_ROUNDS = 30  # of imputing gaps from a low-rank matrix, for a start
BEYOND_NOISE = 2.0  # a misfit of this many times the noise's may come from wrong signs
UNMIXINGS = 8  # attempts to find the shared factor whatever the signs; more miss less at high rank
UNMIXING_STEPS = 100  # of L-BFGS for each
UNMIXED_SLICES = 200  # it looks at the largest, up to this many
SIGN_SWEEPS = 2  # in which a slice adapts to other signs before they are judged
