"""The tuned constants of Tucker models, each with what it trades. None changes the objective."""

EIGEN_LENGTH = 2048  # the longest mode for which an eigendecomposition beats more sweeps
SHRINKS = (0.1, 0.03, 0.01, 0.003)  # the pulls towards 0 with few entries per unknown
SHRINK_SWEEPS = 15  # for each; with fewer, the model runs off in the gaps more often
FEW = 10  # with fewer observed entries per unknown, several completions are compared
PENALTY_SHARES = (1e-2, 1e-3, 1e-4)  # of the squares, as bases are sought; more empties components
ROTATION_GAIN = 1e-6  # rotations of the core end at this gain; with more, they stop on plateaus
CORE_GRAM_SWEEPS = 3  # a core's full Gram may cost this many sweeps, as it spares about so many
CORE_GRAM_COST = 3e7  # or this much, which a sweep's overhead hides
WRITTEN_OUT = 1024  # on a GPU, the largest core whose Gram is factored whole, in place of `eigh`
