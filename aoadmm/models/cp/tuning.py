"""The tuned constants of CP models, each with what it trades. None changes the objective."""

# Algebra.
ALGEBRA_ENTRIES = 2**22  # the largest core that is brought to the host
NEWTON_COST = 1e9  # what the Gauss-Newton steps from one start may cost, in GEMM operations
NEWTON_STEPS = 60  # and their most
NEWTON_TOL = 1e-5  # they end at this gain; with more they stop on plateaus
WHITE = 1.25  # the model may hold if no direction beyond the rank has more times the noise's share
DOUBTFUL_STEPS = 10  # the most steps if one has
NEARLY_HOLDS = 0.1  # a small share: the core's of the misfit, or the next direction's of the last

# Cheaper problems.
CORE_PATIENCE = 1e-3  # leave the core when it gains less in the time of a sweep over the data
FEW_GAPS = 0.15  # up to this share, gaps are filled from a rough model; more would bend the minima
FILLING_ROUNDS = 5  # from subspaces, which serves up to twice as many gaps if algebra then succeeds
SHRINKS = (1.0, 0.3, 0.1, 0.03, 0.01)  # the pulls towards 0 where most entries are hidden
SHRINK_SWEEPS = 5  # for this many sweeps each

# Replacing components.
REDRAWN = 0.25  # the share that is drawn anew where starts disagree; with more it is a new start
DEAD = 1e-7  # a component is dead below this share of the largest one's size
STRUCTURED = 0.2  # grow all anew if the residual's best term holds this share of the objective
DIVERGENCE_HOPE = 10.0  # how many times its promise a swap may gain under a divergence
PROBES = 6  # random directions from which the residual's best term is sought
PROBE_ROUNDS = 4  # of power iteration; the sweeps that follow refine the term anyway
PROBE_RIDGE = 0.1  # of the mean curvature; less lets a barely observed row take a whole term
RENEWED_SHARE = 0.3  # a new component's size where it cannot begin at 0; more upsets the others

# Seeding components at entries.
SEED_SPARE = 5  # candidates for each component; drawing them is a pass at that width
SEED_MOST_SPARE = 64  # in all
SEED_MOST_NUMBERS = 2**20  # and in the factors that draw them
SEED_CROWDING = 0.05  # a candidate's chance is cut by this for each index shared with a seed
SEED_LARGE = 2**26  # on fewer entries seeds gain least squares nothing

# The multiplicative opening.
OVERSHOOT = 0.9  # a step goes on by this power of its multiplier; above 1 it cycles
OVERSHOOT_REACH = 4.0  # the largest multiplier that it goes on by
OPENING_FLOOR = 1e-6  # of its column's mean, from which an entry grows back in a few sweeps
OPENING_SWEEPS = 6  # the most for each component, as Newton's cost grows with the rank
OPENING_WORK = 1e5  # non-zeros times rank, below which Newton's steps are cheap too
OPENING_DENSITY = 0.7  # on denser data the components overlap, and the updates crawl

# Fisher scoring, as a start for a likelihood.
SCORED_ENTRIES = 2**24  # more would save time too, but at three more copies of the data
SCORED_RANK = 40  # above it, a Gram for each row is no longer cheap
SCORING_ROUNDS = 8  # the most times that the weights are renewed

# Subspace acceleration.
SUBSPACE_SAVING = 2.0  # a core must make a sweep this much cheaper
SUBSPACE_MIXING = 0.85  # and this share of a step only mix columns; with less it gains half as much
SUBSPACE_STEADY = 0.05  # or the second half of the last run have made this share of its gain
SUBSPACE_STEP = 0.1  # the weight of the last step in its basis, beside the gradient; more biases it
SUBSPACE_ABOVE = 1e5  # times a loss's rounding, below which there are none
SUBSPACE_GROWTH = 4  # sweeps in a run on the subspace, for each one so far on the data
SUBSPACE_TIME = 3.0  # up to this many times the cost of the passes between two
SUBSPACE_SIZE = 0.45  # the largest core, as a share of the data
SUBSPACE_PAUSE = 32  # the most sweeps between two looks at whether to accelerate
QR_COST = 20  # what a basis costs for each row and pair of columns
