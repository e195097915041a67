"""Every tuning constant, with its reason.

Those of the penalty, the finish and the starts were chosen on the continuous MINLPLib instances of
docs/benchmarks.md, most by a search over half of them. Work is in estimated nanoseconds.
"""

# Limits on a model. They are far above what users bring, and catch a slip such as a huge X @ X.
MAX_PRODUCTS = 10_000_000
MAX_VARIABLES = 50_000_000
MAX_NESTING = 5000
MAX_ROOT = 64  # a root of degree n costs log n products, and loses n-fold accuracy

# Lifting.
SHARED_TREE_SIZE = 8  # cvxpy walks a shared subtree once per use, so larger ones get nodes
AFFINE_DEPTH = 30  # and it walks by recursion, so deeper ones do too
CVXPY_DEPTH = 200  # beyond this, cvxpy's own solve() would pass Python's recursion limit

# Presolve and scaling.
PRESOLVE_ROUNDS = 3  # later rounds remove next to nothing
PROPAGATION_SWEEPS = 12  # limits may shrink forever, ever more slowly
MOST_FORMS_TESTED = 20  # each test of convexity is a factorization
WIDEST_BOX = 1e4  # a limit farther out than this is usually a stand-in for infinity
NEAR_ONE = 8.0  # a guess within this factor of 1 is no better than 1
FENCE_MARGIN = 0.05  # of a product's range; a wider fence lets it stray

# Judging a point.
STATIONARY = 1e-5  # the relative KKT error that `optimal` allows
SAME_AS_LIFTED = 1e-3  # the objectives may differ by the square root of feas_tol, under a root
NEARLY_FEASIBLE = 100  # times feas_tol, for `optimal_inaccurate`
TERM_SHARE = 1e-2  # a slope must cancel well below its own terms, which multipliers can inflate
SAME_OBJECTIVE = 1e-6  # what using up feas_tol gains, so no real improvement
SNAP = 1e-7  # how far short of an active bound the barrier stops
ESCAPED = 1e9  # growth at which a point that is still moving counts as unbounded
ENDLESS = 1e15  # growth at which floating point can no longer tell

# ADMM.
HANDOVER = 40, 1e-3  # iterations and eps before the finish; more gained nothing
ADMM_ALONE = 10_000, 1e-9  # the same without it: what `optimal` needs of a first-order method
PROJECTION_STEPS = 9  # settles all but about 1 in 100 triples of size 1
PROJECTION_MOST_STEPS = 300  # at a near tie a Newton step only takes a third off
VECTOR_RUN = 16  # shorter runs of a column do not repay a vector loop's set-up
PANEL = 8  # dense columns updated together: as many as stay in the first-level cache
EQUALITY_WEIGHT = 1e6  # exact to 1e-6 at once and fully with the multiplier; more loses digits
ROW_WEIGHT = 4.0  # an inequality row stands against all the slots of its variables
LOOSE_WEIGHT = 1e-2  # keeps the x-step definite, without holding a variable back
CACHED_FACTOR_ENTRIES = 8_000_000  # 64 MB for each thread
MOST_CACHED_FACTORS = 24  # about as many values of rho as a search visits
# Each x-step resumes the last, so it may stop early. OSQP's gap test is too strict for that.
OSQP_SETTINGS = {
    "eps_abs": 1e-10,
    "eps_rel": 1e-10,
    "max_iter": 200,
    "check_termination": 10,
    "check_dualgap": False,
}
SCS_SETTINGS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 500}

# The automatic penalty.
PENALTY_PERIOD = 5  # long enough to see a short cycle whole
STALL = 0.7  # a period that leaves more than this of the residual has stalled
STRAIN = 0.25  # above it the projection expands distances enough to keep a cycle going
SLACK_STRAIN = 0.12  # halving rho doubles the strain, which must stay below the above
PRIMAL_IMBALANCE = 100.0  # raising rho for balance alone freezes the iterate, so be slow to
RELIEFS = 20  # rho falls only so often, so that it ends up fixed or rising
LARGEST_RHO = 1e6  # beyond it the cost is lost in rounding
DIVERGENCE = 1e5  # growth of the scaled iterate that no bounded problem asks for
RECOVERY_FACTOR = 8.0  # divergence is far from stability, so doubling would be slow
DUAL_RESIDUAL_SHARE = 0.01  # the best iterate is above all a feasible one

# The barrier method. A path is its first mu and its first delta.
SOFT_PATH = 3e-2, 4e-2  # a soft penalty, which passes through infeasible regions to better minima
STIFF_PATH = 3e-2, 1e-9  # nearly exact constraints, for long chains of them
LOW_PATH = 1e-3, 1e-3  # a low barrier, which keeps the region that ADMM chose
NEAR_PATH = 1e-2, 3e-4  # stays in the region of the start
WARM_PATH = 1e-4, 1e-4  # a re-solve is near the end of the path already
CLOSE_PATH = 1e-6, 1e-6  # stays at a point that is already good
KKT_TARGET = 1e-8  # far inside STATIONARY, and one or two steps beyond it
FINISH_ITERATIONS = 300  # another start does better than more steps
MOST_IDLE_STEPS = 8  # failed steps, and updates with mu or delta at its floor
ASSESS_BELOW = 1e-6  # no point is final while mu is larger
MARGIN = 1e-2  # the first distance from a limit, as in Ipopt
MARGIN_PER_MU = 10.0  # and less on a warm start
BOUNDARY_SHARE = 1e-2  # of its distance from a limit that a step must leave
DRIFT_SLOPE = 5e-5  # holds a variable that nothing else does near 20,000 times its size
BELOW_CENTRAL = 2e4  # a multiplier further below would let the step ignore its limit
ABOVE_CENTRAL = 1e10  # only guards against overflow
LEAST_VALUE = 0.15  # a factor near zero will not stay there
SUBPROBLEM_SLACK = 15.0  # a subproblem is solved once its error is this many mu
FEASIBILITY_SLACK = 40.0  # and mu falls only if the infeasibility is within this many
SUBPROBLEM_STEPS = 35  # after which the next subproblem is a better bet
MU_CUT = 0.25  # linear at first
MU_POWER = 1.3  # then superlinear
LEAST_MU = 1e-16  # rounding
DELTA_PER_MU = 0.06  # delta follows mu, so that the multipliers converge fast
DELTA_POWER = 0.65  # but more slowly, since a stiff penalty shortens the steps
SAFE_DELTA = 1e-7  # below it the pivots' signs suffer, so delta goes on only if it must
LEAST_DELTA = 1e-11  # below it they mean nothing
DELTA_CUT = 0.1  # the usual factor for a penalty
FEASIBILITY_PROGRESS = 0.6  # leaving more of the infeasibility than this asks for a stiffer penalty
INNER_DELTA = 1e-8  # the least at which the inner nodes' pivots stay sound
LEAST_DAMPING = 1e-10  # keeps a pivot from being exactly zero
FIRST_DAMPING = 1e-3  # the first guess at the negative curvature
DAMPING_GROWTH = 7.0  # few factorizations to find enough
UNDAMPED_EVERY = 4  # curvature that was negative mostly still is, and a try costs a factorization
DAMPING_DECAY = 0.3  # the next step tries somewhat less
INNER_DAMPING = 0.06  # inner nodes need some for their pivots, but their variables have the rest
MOST_DAMPING = 1e20  # if this is not enough, the matrix is not finite
SHORT_STEP = 0.1  # below it the quadratic model was trusted too far
MOST_CAUTION = 1e3  # the most damping that short steps alone may cause
REFINEMENTS = 4  # they help at once or not at all
SOLVE_ACCURACY = 1e-6  # enough for Newton's method
ARMIJO = 1e-4  # the usual value
EXACT_PENALTY = 1.5  # times the multipliers' norm, which it must exceed
HELD_BACKTRACK = 0.16  # steps past a limit work at once or hardly, so give up on them quickly
MOST_BACKTRACKS = 30  # a step of 1e-9 is none
WIDEST_INFEASIBILITY = 10.0  # in the outputs' sizes; a polynomial can outgrow any penalty beyond

# Convex steps, the finish with cones.
CONVEX_STEPS = 200  # they converge only linearly
MOST_IDLE_CONVEX_STEPS = 15  # and not monotonically
CONVEX_KKT_TARGET = 1e-7  # about what Clarabel delivers
CLARABEL_SETTINGS = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
FIRST_PROXIMAL_WEIGHT = 0.5  # allows a step of about the variables' radii
PROBES = 3  # of the curvature at each step; the steps average out their noise
PROBE_STEP = 1e-6  # of a radius: a derivative, yet far above rounding
RADIUS_RATE = 10.0  # a step's multipliers may be far off, so a radius changes by no more
RADIUS_RANGE = 1e-4, 10.0  # of a variable's size; one without curvature must still be held
LEAST_PROXIMAL_WEIGHT = 1e-7  # keeps each step bounded
LINEARIZATION_ERROR = 0.5  # of a node's size; beyond it a step has left its model behind
FIRST_ELASTIC_PRICE = 100.0  # above most multipliers, and easy on Clarabel
LAST_ELASTIC_PRICE = 1e6  # beyond it the cost is lost in Clarabel's tolerance

# The search over integers and corners.
LEAST_CORNER_VARIABLES = 12  # the starts alone cover fewer corners than that
# A coarse grid finds the region and a fine one the point. Each always ends at the same few points,
# so the starts take turns.
GRIDS = (1, 4), (2,), (1, 3), (), (2, 7), (1, 5), (1, 2)
AT_CORNER = 1e-3  # of a variable's range
TABU_STEPS = 20  # for each integer; a new start does better than a longer search
TABU_WORK = 20_000_000  # terms evaluated in one search, so that it returns in time for Ctrl-C
TABU_REACH = 20_000_000  # pairs of an integer and a term that it changes
TABU_TENURE = 8  # enough moves to leave a local minimum
PRICE_RISE = 1.1  # the prices swing slowly, so that the search keeps crossing the limits
PRICE_FALL = 0.9
RELAXED_EVERY = 4  # rounding a continuous minimum finds the structure that ADMM's rounding misses

# Starts.
FIRST_RHO = 1 / 64  # the ramp from so low a rho follows the cost as a whole, not the start
LOCAL_RHO = 8.0  # stays in the region of the start
ROUGH_RHO = 1.0  # keeps only its signs and sizes
ROUGH_VIOLATION = 1.0  # of a row's largest term; no estimate of a solution is that far off
RHO_EXPONENTS = -6, 5  # from forgetting the start to keeping it
NEAR_RHO_EXPONENTS = 0, 5  # a perturbed point must not be forgotten
SPREAD_DECADES = -0.5, 1.0  # a size is a guess, and more often too small
REDRAWN_SHARE = 0.05, 0.5  # of the variables, in a perturbation of the best point
# Fresh starts take turns. The stiff path wins seldom, but where it does nothing else works.
PATHS = (SOFT_PATH, LOW_PATH, STIFF_PATH, SOFT_PATH, LOW_PATH, SOFT_PATH, LOW_PATH)
NUDGE = 1e-3  # off zero: far above the tolerances, and still the user's point
FIRST_ROUND = 8  # starts that owe nothing to each other
LONGEST_ROUND = 128  # starts that build on the same best point

# Kinks.
KINK_STEP = 1e-4  # of a variable's size: beyond how far from a tie the finish stops
KINK_JUMP = 1e-2  # far more than such a step moves anything smooth
KINK_DIRECTIONS = 3  # one covers ties of two, and the others are for ties of more

# When to stop. Each worth is the work that one would spend for a sure success.
SAME_MINIMUM = 1e-5  # objectives this close are one minimum
PRIOR_NOVELTY = 0.5  # even if all starts agree, the next may not
WORTH_OF_IMPROVEMENT = 1e9
WORTH_OF_FIRST_ROUND = 1e9  # a huge problem stops before the round is full
WORTH_OF_FEASIBILITY = 3e9
LEAST_TRIES = 3  # for a feasible point, so that the stiff path gets its turn
MOST_STARTS = 1000
START_WORK = 1.5e5  # Python's share of a start

# Threads and executors.
STRETCH_WORK = 2e7  # between looks at the clock and at Ctrl-C
THREADED_WORK = 2e6  # a shorter start spends too much of its time holding the GIL
THREADED_SLOTS = 300_000  # fewer are projected faster than threads can be woken
BATCH_WORK = 2e8  # repays sending the problem to a worker
LEAST_BATCHES = 4  # in a round, so that several workers have something to do
POLL_SECONDS = 0.1  # while waiting on an executor
