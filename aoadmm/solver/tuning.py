"""The solver's tuned constants, each with what it trades. None of them changes the objective."""

# ADMM. rho is a share of the Gram's diagonal: less takes longer steps along the directions in which
# components are alike, and more settles sooner which entries are at their bounds.
RHO_SHARE = 0.2  # under plain bounds
RHO_SHARE_TIGHT = 0.5  # under thresholds and norm bounds, which leave fewer entries free
RHO_SHARE_NON_CONVEX = 1.0  # with less, ADMM cycles
RHO_DEAD_ZONE = 10.0  # the ratio of squared residuals within which rho is left alone
STEPS = 5  # a block's steps with one split; more cost time that the next sweep would undo
STEPS_SPLIT = 10  # with several splits, whose copies must agree
STEPS_NEWTON = 15  # where a block's curvature changes much between sweeps, so that the duals lag
STEPS_ALONE = 25  # for each split when only one block is free, as nothing undoes them
STEPS_MATRIX = 3  # for a large matrix under plain bounds, where a step costs as much as the data
MATRIX_RANK = 32  # the rank from which a matrix counts as large

# Momentum, on the schedule of Ang, Cohen, Gillis and Hien.
MOMENTUM = 0.5  # at first
MOMENTUM_GROWTH = 1.05  # after a sweep that descends; more reaches the next restart sooner
CEILING_GROWTH = 1.01  # how fast it may return to the value that last failed
MOMENTUM_CUT = 1.5  # after a sweep that rises
BLOWN = 10.0  # after a rise by this factor, go back to the best model and not just the last
KEPT_SHARE = 0.3  # of each entry, under a loss that needs a positive model

# Recovering from a sweep that was not finite.
DAMPING = 1e-3  # relative to the Gram's diagonal; more is safer, and slower
DAMPING_GROWTH = 30.0  # at each further breakdown
DAMPING_DECAY = 0.7  # at each sweep
DAMPING_LIMIT = 1e4  # beyond this the fit has diverged

# Knowing the least-squares loss without a pass over the data.
FREE_ACCURACY = 1e-9  # take it as a difference from the data's squares while it is this good
REMEASURE_FALL = 8.0  # else follow its changes, and measure it after this fall; less costs passes
REMEASURE_SWEEPS = 96  # and after this many sweeps, before rounding adds up
DRIFT = 0.01  # once a measurement finds it off by this share, measure it at every sweep
MEASURED_SWEEP = 2e6  # and so from the first, up to this many entries times rank in a batch
PASS_COST = 3e5  # what the overhead of a start's pass adds to those
MEASURED_TO = 16  # times eps: a measurement that differs by less does not correct a value

# The host.
HOST_ENTRIES = 2**15  # data as small as a core is searched there: launches would dwarf the work
LOOK_EVERY = 8  # sweeps between reads of a device; more waste sweeps after a start has ended
HEAVY_SWEEP = 2e9  # entries times rank from which a sweep dwarfs a read, so that each is read
RECOMPILED_SWEEP = 1e7  # the same, from which a smaller batch repays its compilation
BALANCE_EVERY = 4  # sweeps between moves of scale to where the regularisers are least
BALANCED_COLUMNS = 32  # up to this rank, that pays even if they are evaluated a column at a time
MEMORY_SHARE = 0.25  # what row Grams, or a batch, may take of the machine's memory
BATCH_BYTES = 2**28  # a larger batch is out of cache, and no faster for each start

# Stopping.
WINDOW = 5  # sweeps that are judged together, as one that restarts the momentum gains nothing
WINDOW_SPLITTING = 20  # the same under Algorithm 2, whose objective does not fall steadily
WANDER = 60  # sweeps for which ADMM may stay above its best objective before the fit ends
STATIONARY = 3.0  # times the root of tol, or of 1e-6, is small; less calls more fits stalled

# Several hard constraints on one block.
PROJECTION_ROUNDS = 10  # between two looks at the violation
PROJECTION_LOOKS = 40  # more meet thin intersections, and take longer on empty ones
PROJECTION_PROGRESS = 0.97  # give up once a look has not cut the violation to this share

# `refine`, which cannot look at values and must have a derivative.
REFINE_PROJECTIONS = 30  # rounds on several hard constraints; PyTorch traces each
REFINE_MOMENTUM = 0.35  # more converges sooner, but restarts, at which the result jumps
REFINE_ROUNDING = 0.03  # a kink's width over a typical entry; with less, gradients swing wildly
REFINE_CURVATURE = 0.4  # its floor, as a power of the least float, so that its square is a float

# Choosing a form. Costs are in GEMM operations.
ENTRY_COST = 200  # an entry's share of an entry-wise pass
GATHER_COST = 10  # an operation on gathered rows of sparse data
STACK_COST = 20  # an operation on a stack of small matrices
UPDATE_COST = 5e6  # the fixed cost of a block's update
FACTOR_COST = 1000  # and its cost for each entry of the block
SHARED_SLOWDOWN = 3  # how many times the sweeps a shared bound on the curvature needs
DIAGONAL_SLOWDOWN = 12  # and a diagonal one
UNFOLDED_RANK = 32  # above it, row Grams are slower on sparse data that is unfolded to a matrix

# Newton's form.
TRIALS = (1.0, 0.6, 0.15)  # the shares of a step that are tried; each evaluates the loss once
TRIAL_ROUNDING = 4.0  # the roundings of a divergence's terms by which a full step may lose and win
ROW_DAMPING = 0.01  # a row's damping at the start
ROW_DAMPING_RANGE = (1e-8, 1e6)  # its limits
ROW_DAMPING_EASE = 0.25  # its change after a full step
ROW_DAMPING_TIGHTEN = 8.0  # and after none
TIED_STEPS = 4  # times the ADMM steps, where a constraint ties all rows to one rho
MULTIPLICATIVE_LAG = 10.0  # the gap to a multiplicative update that is left to Newton's steps
COLLAPSED = 1e-4  # a positive model has collapsed below this share of a positive entry
COLLAPSED_AT_ZERO = 1e-2  # and, at a zero, of the mean entry
KL_KEPT = 0.01  # a full step keeps this share of the model at a positive entry

# Algorithm 2.
SPLITTING_ROUNDS = 3  # of the loss's prox in one update
SPLITTING_ROUNDS_ALONE = 20  # when only one block is free
SPLITTING_SHARE = 0.5  # its rho over the loss's curvature; more holds the model to its proxy

# Single precision.
SINGLE_FROM = 2.0  # times a sweep's fixed cost, from which single precision pays
SINGLE_SPEED = 1.6  # how much quicker it is
SINGLE_RANGE = 2.0**14  # data whose size is further from 1 might leave its range

# Comparing objectives.
TRIAL_GAIN = 1e-4  # a change must gain this share of the objective to be tried again
TRIAL_SWEEPS = 7  # beyond the window, for a revived component to prove itself
SAME_MINIMUM = 5e-3  # starts agree if their objectives are within this share
