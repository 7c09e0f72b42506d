"""The search's tuned constants, each with what it trades. The ablation varies them."""

# Cheaper problems.
CORE_SPARE = (8, 20)  # the fewest and most directions beyond the rank: truer, and slower
CORE_SAVING = 1.5  # compress only if a sweep becomes this much cheaper
WARM_TOL = 5e-4  # the gain a sweep at which a start is near enough to its minimum
WARM_SWEEPS = 60  # the most time for a descent, in sweeps over the data
ROUGH_TOL = 1e-2  # the same, where components need only find their directions
CORE_SWEEPS = 200  # the most on a small stand-in for the data
SPARSELY_SEEN = 0.5  # with less observed, a component may grow without limit in the gaps
FEW_PER_UNKNOWN = 30  # with fewer observed entries, a model may just memorise some
CLIP = 3.0  # a robust loss starts from the data clipped at this many times its typical size
LIFT = 0.01  # of a column's mean, added for a divergence; less leaves entries stuck at 0
FIRST_VOLUME = 3e-3  # MinVolume's first strength, over a row's squares; more collapses a component
SCALE_ROUNDS = 12  # to find the scale at which a projection distorts a column least

# The race.
FIELD = 16  # the most starts in a race; more miss less, and cost time
PER_RANK = 4  # and the most for each component, as a low rank has few minima
FIELD_COST = 1.5e8  # what the starts beyond the first may add to the cost of a sweep
PILOT = 3  # starts that come first where the model may hold, and end the search if they all agree
FINALISTS = 4  # so many are all swept to their end
HEAT = 15  # sweeps before the worse half first drops out; fewer say little of where a start ends
RACE_TOL = 2e-5  # the gain a sweep at which a start has settled; with more, slow ones lose unfairly
ROUNDS = 3  # the most races, where they go on until two starts agree
DELAY = 64  # where even two starts cost too much, the fit's own sweep at which the search begins

# Moves.
MOVES = 6  # the most in one search, and one more for every four components
MOVE_GAIN = 2e-3  # the share of the objective that makes a move, or a further heat, worth it
