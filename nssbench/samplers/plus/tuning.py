"""Every constant of `nss_plus`, with its reason.

To change one, run `benchmarks/proving_ground.py` on seeds below 2000, and never tune on a target that we
report. Each heading names the families of that benchmark that depend on its constants most.
"""

import math

import numpy as np

# ---- The run and its controller. Families: all.

# sampler.py, settings.py
# A batch has at least so many points, as the chains of one give the error.
MIN_BATCH = 32
# With a tolerance, the default population shrinks to this many points at 0.1, or to so many a dimension.
DEFAULT_LIVE, LIVE_AT_A_TENTH, LIVE_PER_DIMENSION = 750, 60, 6

# A plan needs the first number of calls for each dimension and two more. Under the second number a dimension
# it uses an emulator, and under the third it narrows the search.
LEAST_PLAN, TIGHT_PLAN, PLAN_FOR_WHOLE_SEARCH = 1500, 20_000, 200_000
# The first stage ends at the first share of the calls that are left, and is sized to need half of that.
# The search ends at the second share of the plan. So many calls are left for the checks of a host function.
EXPLORING_SHARE, SEARCHING_SHARE, PLAN_MARGIN = 0.5, 0.65, 100
# Tempering aims at a little less than the first stage's share, as it has to guess its number of steps.
TEMPERING_SHARE = 0.45
# Above this dimension an emulator needs more calls than a tight plan has, so tempering is used if it can be.
MAX_EMULATED_IN_PLAN = 15
# Ascents get this share of a plan, even where only one mode is known.
ASCENDING_SHARE = 0.2

# run.py
# Each pass has chains this many times as long as the last.
PASS_GROWTH = 3
# Above this dimension slice steps cost more than HMC, and a nested run takes many more steps than tempering.
MAX_DIMENSION_FOR_SLICES = 32
# A first stage can use gradients only if the likelihood allows this share of the prior.
MIN_ALLOWED_SHARE = 0.25
# With a tolerance, a run that has fewer live points a mode than the first number starts again with the
# second.
MIN_LIVE_PER_MODE, LIVE_PER_MODE = 10, 70
# A first stage weighs thousands of narrow peaks by luck, so its ln Z is then at least this unsure.
RUGGED_ERROR = 1.0
# More proposals than the chains need are the cheapest way to a small error. A rough one needs no more.
PRECISE_HITS, ROUGH_TOLERANCE = 6, 0.03

# controller.py
# Two estimates agree if they differ by at most this many of their joint standard errors.
AGREEMENT = 3.0
# An estimate that is this precise is of use, even where the first stage claims to be better.
GOOD_ERROR = 0.1
# A window that lacks less than this factor is lengthened, and not replaced.
SMALL_SHORTFALL = 3.0
# A pass turns to annealing if its proposals still fail after this many windows beyond the least number, and
# at once if they are accepted less often than this.
PATIENCE, HOPELESS_ACCEPTANCE = 2, 0.002

# device.py
# Every mode's axes go to the device at each sweep, in a table of at most this many numbers or modes.
MAX_AXIS_ENTRIES = 1 << 20
MAX_MODES = 128
# A batch with gradients has a quarter of the points, and at least so many, so that a mass matrix can be
# fitted.
MIN_GRADIENT_BATCH = 48

# ---- Exploring. Families: `badly_scaled`, `change_point` and `hierarchy`.

# explore/prior.py
# So many draws give the prior's quantiles. They cost no likelihood call.
NUM_PRIOR_DRAWS = 750
# A difference counts only if it is this many times what rounding could make.
ROUNDINGS = 300
# The gradient is tested on so many lines, each halved so many times. It fails if this share of them do.
NUM_LINES, NUM_HALVINGS, FAILING_SHARE = 10, 18, 0.3
# A gradient may foretell a short step's change wrongly by this share. A step of so many nats is a break.
MAX_MISMATCH, LEAST_BREAK = 0.05, 0.01

# explore/laplace.py
# The ascent takes the curvature at its best point as its metric after so many trials, and at most so often.
TRIALS_PER_METRIC, MAX_METRICS = 20, 6

# explore/nested.py
# Scouts descend from scouts, and from a live point only where a mode has none.
LIVE_PARENT_WEIGHT = 0.5
# The search starts from this many draws for each of the last stage's chains.
DRAWS_PER_CHAIN = 6
# Slice steps reach the corners that a Gaussian leaves out, so some are always taken.
MIN_SWEEP_SHARE = 0.1

# explore/tempered.py
# Each rise of the temperature keeps this share of the effective sample size.
KEPT_ESS = 0.5
# Tempered chains take at most so many HMC steps, until the rank correlation of their likelihoods with those
# at the start is below this.
MAX_TEMPERED_STEPS, MAX_RANK_CORRELATION = 8, 0.3
# Under a Gaussian likelihood, such a rise adds about this over √d to ln β.
GAUSSIAN_RISE = 1.4
# However tight a plan is, each temperature gets a trajectory of so many leapfrog steps.
LEAST_LEAPS = 3
# Prior draws take so many HMC steps at the last temperature.
QUENCHING_STEPS = 16
# A scout this far below the median scout's weight may give way to a copy of another.
HOPELESS_NATS = 10.0

# ---- Finding the modes. Families: `mixture`, `period_search`, `symmetry`, `signs` and `phases`.

# modes/search.py
# Ascents from the prior are doubled until every peak has been reached this often, so one as rare is missed
# with odds e⁻⁵. Where there are two modes there may be more, so they then take at least so many batches.
MIN_VISITS, BATCHES_IF_MULTIMODAL, MAX_BATCHES = 5, 6, 32
# A trial with one peak spends about so many calls on more ascents. They cost most under a wide prior.
TRIAL_EVALS = 50_000
# The peaks describe the posterior if this share of its draws climb to one.
MIN_EXPLAINED_SHARE = 0.9
# A fit with gradients needs this many points.
MIN_GROUP = 12
# The zoom looks at so many of the heaviest modes, with so many points each time.
ZOOMED_MODES, ZOOM_POINTS = 4, 150
# A rugged coordinate is scanned through so many points, of which some will have the right phase. That is
# repeated, at most so often, while it finds a higher peak. So many maxima are climbed each time.
NUM_BASES, MAX_SCANS, NUM_MAXIMA = 8, 4, 180
# Above this dimension there is no scan, no zoom, no search for symmetries and no autoregressive density.
MAX_DIMENSION_FOR_DETAIL = 300
# Chains from new peaks take so many sweeps over the whole prior, to fill what the peaks leave undecided.
SPREADING_SWEEPS = 4

# modes/known.py
# A peak with under e⁻⁷ of the mass is left out.
NEGLIGIBLE_MASS = 7.0
# A peak's Gaussian may miss half a nat a dimension, so a few lighter peaks are weighed all the same. Only so
# many with no mass are measured, as a funnel's neck would give any number of them.
MAX_DOUBTFUL_PEAKS, MAX_MASSLESS_PEAKS = 3, 16
# A Gaussian's peak is about d/2 above its draws, and a heavy-tailed one's about d. A higher one is a phase.
GAP_BEYOND_DIMENSION = 5.0
# A mode is light below the first share of the mass. A trial allows the second of its ascents to meet a wall.
LIGHT_SHARE, BLOCKED_SHARE = 0.01, 0.03
# Up to this many peaks are followed one by one, even if each was reached only once.
FEW_PEAKS = 8
# A new mode gives so many points to start chains from.
STARTS_PER_MODE = 32

# modes/separation.py
# Within the first of these many standard deviations, an end is at a mode's own peak. Within the second, the
# mode's draws come to it, if it has the same shape.
SAME_PEAK, PEAK_REACH = 1.0, 3.5
# Two peaks are one mode unless the density between them is this much lower than at both. Chains soon go
# somewhat farther down from their own peak, if the other is no farther out than their draws.
VALLEY_NATS, NEAR_VALLEY_NATS = 1.0, 2.0
# A log-concave density never sags below a chord. This much is more than rounding.
SAG_NATS = 0.05
# Two peaks are unlike if the same steps from both lead to densities that differ by this much.
SHAPE_STEPS, UNLIKE_NATS = 7, 3.0

# modes/peaks.py
# A width must span this many steps between neighbouring floating-point numbers.
MIN_RESOLVED_STEPS = 4
# A peak's width is sought down to this many halvings of the prior's.
MAX_HALVINGS = 36
# A quadratic describes a peak if it misses the log posterior by less than this.
MAX_QUADRATIC_MISFIT = 0.5
# A mode with no peak is sought in this many Newton steps. Each step's Gaussian is tested on so many draws.
SHOULDER_ROUNDS, SHOULDER_DRAWS = 3, 16

# modes/ascent.py
# An ascent takes at most so many trials, and remembers so many steps.
MAX_TRIALS, ASCENT_MEMORY = 150, 4
# An ascent is at rest when three trials in a row promise less than this.
RESTING_NATS = 0.01
# It is asked this often whether it is on the way to a known mode.
TRIALS_PER_CHECK = 6
# Ascents go in blocks of this many numbers, which fit a processor's cache.
ASCENT_BLOCK = 1 << 16

# modes/coordinate_ascent.py
# A coordinate ascent takes at most so many sweeps, and is at rest when one gains less than so many nats.
MAX_SWEEPS, SWEEP_NATS = 12, 0.5
# Its first stride, in interquartile ranges of the prior, as a long one would leave a small basin. It leaps by
# at most so many strides.
FIRST_STRIDE, MAX_LEAP = 0.05, 40.0
# The zoom looks within these distances of a mode's centre, in its standard deviations. A phase off the centre
# shows only in the first looks, so they have more points. A search that saves calls thins the later ones.
ZOOMS = 3 * np.cumprod([0.7] * 8 + [0.4] * 8)
LOOKS, THRIFTY_LOOKS = np.repeat([3, 1], 8), np.repeat([3, 1, 1 / 4, 1 / 4], 4)

# modes/scans.py
# A scan starts with so many segments, each with so many points.
FIRST_SEGMENTS, SEGMENT_POINTS = 4, 32
# A segment is halved if this share of its points are turns of at least so many nats. Noise has two thirds.
TURNING_SHARE, LEAST_TURN = 1 / 3, 0.25
# The segments of all coordinates together hold at most this many points.
MAX_SCAN_POINTS = 1 << 21
# The coordinates along which the likelihood is flat share so many points.
COMB_POINTS = 1 << 16
# So many segments are evaluated together, which bounds the memory.
SEGMENTS_AT_ONCE = 1024

# modes/symmetries.py
# Two coordinates have one prior if their distribution functions are this close. It is five standard errors.
LIKE_PRIORS = 0.13
# The most blocks that may swap, and the most coordinates of a block whose signs are tried in all ways.
MAX_BLOCKS, MAX_SIGNS = 32, 6
# A symmetry must hold at this many points of the prior, and as many of the posterior.
NUM_TESTS = 24
# Folding must shrink the posterior's Gaussian by this power of the number of copies. Copies that merge into
# one lump give about the power 1.
LEAST_GAIN = 1.25

# modes/concavity.py
# So many rays go to draws of the prior, and two along each coordinate. Each has so many points.
NUM_RAYS, POINTS_PER_RAY = 48, 16
# Along a ray, the mean slope may fall to this share of what it has been.
LEAST_SLOPE = 0.5

# modes/hints.py
# A hint may be this far from the nearest point that the prior allows, in the prior's interquartile ranges.
HINT_SLACK = 1e-3
# The scans for a hinted integer go so far to each side, in the same units, with so many points.
HINT_REACHES, HINT_POINTS = (4, 0.04, 4e-4), 300

# modes/clusters.py
# Cells need not be the best ones, as those that touch are joined.
LLOYD_STEPS = 2
# Neighbouring cells of a uniform density lie √12 of their own standard deviations apart.
SEPARATION = 4.5
# A cell needs about a dozen points to show its spread.
POINTS_PER_CELL = 11

# ---- Weighing the modes. Families: `valley` and `heavy_tails`.

# estimate/weighing.py
# Two windows agree within this many errors, as another costs little and a slow drift is hard to see.
WINDOW_AGREEMENT = 1.7
# A mode with less of the mass than this is dropped, once it has been weighed in two windows.
LEAST_SHARE = 1e-4
# In so many windows, annealed paths can grow to 16 times the pilot's length.
TRIAL_WINDOWS = 3

# estimate/bridge.py
# Every proposal also serves the bridge, so some are made even where none is accepted.
MIN_PROPOSALS = 3
# A window keeps about so many states of each chain, which bounds the memory.
MAX_KEPT_MOVES = 32
# The scatter between chains gives a mode's error, so even a light mode has so many.
MIN_CHAINS_IN_MODE = 8
# A mixture is fitted to at least so many points, if the window has them.
MIN_FITTED_POINTS = 6000
# A mode whose own ln Z is less sure than the first error keeps its earlier share of the mass. So does one
# that is less sure than the second, and has fallen by the first behind this quantile of the modes' gains.
MAX_MODE_ERROR, SURE_MODE_ERROR, USUAL_GAIN = 1.0, 0.5, 0.8
# Where proposals are accepted less often than this, a mode tries a density that is not elliptical.
POOR_ACCEPTANCE = 0.5
# So it does if the autocorrelation time is above this many moves. Proposals that fit make it under two.
MAX_RENEWAL_MOVES = 5
# A long window keeps only some moves. Its autocorrelation time then reads up to this many of their spacings,
# even for independent draws.
RESOLVED_STRIDES = 2.5
# The scatter between chains understates the error, as they share a fit and reach the tails slowly. On trial
# targets that we do not report, the misses were 1.1 times as large. This is the most that those runs allow.
UNDERSTATEMENT = 1.2
# Each chain must give about three independent draws before its start counts as forgotten.
MAX_AUTOCORRELATION = 0.35
# Where proposals are accepted less often than this, chains reach the tails only by diffusion, which is slower
# than the autocorrelation shows. They must then give five draws.
DIFFUSIVE_ACCEPTANCE, MAX_SLOW_AUTOCORRELATION = 0.25, 0.2
# So must chains whose autocorrelation time is this many moves, twice that under proposals that reach
# everywhere.
SLOW_MOVES = 3
# A mixture whose proposals are accepted this often gains little from another fit.
GOOD_ACCEPTANCE = 0.6
# Another shape needs this many independent draws, and its cost grows as the cube of the dimension.
MIN_DRAWS_FOR_SHAPE = 100
# A mode is only a tail if it is this much lighter than others, and its sweeps end in those this often.
TAIL_SHARE, TAIL_EXITS = 0.1, 0.1
# A mode that sweeps leave this often is only a slice of a larger one.
SLICE_EXITS = 0.25
# A mode under this share of the heaviest has not spread if its autocorrelation time is over this share of a
# window.
LIGHT_MODE, FROZEN_MODE = 0.25, 0.6
# HMC hardly moves with a smaller step, as where tails spoil the mass matrix. Sweeps then take their place.
LEAST_STEP_SIZE = 0.01
# The autocorrelation ignores how far beyond so many median deviations a draw is. For a normal density that is
# 20 standard deviations.
FARTHEST = 30
# The moves of the first windows, and of the first that may end the run. However few the chains, that one
# gives so many samples.
FIRST_MOVES, LEAST_MOVES, MIN_SAMPLES = 4, 8, 500
# Without a tolerance, a pass stops at the first error below PAR_ERROR × √(the windows' cost / the rest).
PAR_ERROR, LEAST_ERROR, MOST_ERROR = 0.007, 0.0015, 0.015
# Diffusing chains stop at this error. After so many calls it grows in step with them, up to `GOOD_ERROR`.
DIFFUSIVE_ERROR, PATIENT_EVALS = 0.03, 2e6
# The moves of all chains after which a pass gives up. It allows more while it is on its way to a tolerance.
MAX_MOVES, MAX_MOVES_FOR_TOLERANCE = 300_000, 30_000_000
# It also gives up after so many windows, if no mode can be bridged.
HOPELESS_WINDOWS = 5

# estimate/annealed.py
# Each half of a mode's chains must fit a Gaussian for the other, so a mode has at least so many.
MIN_PATHS_IN_MODE = 24
# Annealing joins modes unless they lie this many standard deviations apart, as a path can fill a curved one.
FAR_APART = 10.0
# Between two paths a chain takes at least so many HMC steps, and one for so many rungs.
MIN_HMC_STEPS, RUNGS_PER_STEP = 12, 8
# A step of the run, and a compiled call, take so many HMC steps. That keeps the journal short.
HMC_STEPS_AT_ONCE = 32
# Up to about this variance of the log weights, a bridge's error at one cost hardly depends on the length.
WANTED_VARIANCE = 2.5
# A window of this many moves is lengthened, once it has settled, and no longer replaced.
LONG_WINDOW = 4
# Paths are lengthened by a factor within this range. A smaller gain is not worth a new window.
MIN_GROWTH, MAX_GROWTH = 1.5, 4.0
# Each chain must give two independent draws in a window, or have accepted two paths since the first.
MAX_PATH_AUTOCORRELATION, MIN_RENEWALS = 0.5, 2.0
# Chains whose autocorrelation time is still this share of a long window are not waited for.
FROZEN = 0.7
# Chains lag if they lack the high weights that the forward paths find, by this many standard errors.
LAGGING = 2.0
# Work is calls × (d + CALL_OVERHEAD), and PATH_WORK is about half a minute on a cheap target. Beyond it, the
# error to stop at grows in step with the work.
CALL_OVERHEAD, PATH_WORK, MAX_WORK = 50, 5e8, 2e10
PATH_ERROR, MOST_PATH_ERROR = 0.025, 0.25
# Paths that have not settled give up at this many times the cost of the first two stages. So do paths that
# are still rough after this many windows, in which they could have grown 4000-fold.
MAX_UNSETTLED_COST, MAX_ROUGH_WINDOWS = 200, 6

# estimate/schedule.py
# Short HMC steps on many rungs waste less than long ones on few, as slow directions settle on the lower
# rungs.
RUNG_LEAPFROG_STEPS = 8
# The pilot keeps this share of its effective sample size at each rung, takes so many steps there, and has at
# most so many rungs.
PILOT_ESS, PILOT_STEPS, MAX_PILOT_RUNGS = 0.7, 3, 2000
# This share of the rungs stays where it was, so that one noisy window cannot empty a stretch.
INERTIA = 0.2

# ---- Proposals. Families: `valley`, `hierarchy` and `heavy_tails`.

# proposals/domain.py
# A sum of two angles replaces one of them if its mean resultant length is this much greater.
SHEAR_GAIN = 0.3
# Slots and the points that they gather are fitted in turn, so many times.
NUM_SLOT_FITS = 5

# proposals/mixture.py
# A dependence of fewer standard errors than this is taken for noise.
SIGNIFICANCE = 2.5
# A point at under e⁻⁵ of the usual radius, such as an ascent's peak, says nothing about the radius.
MAX_RADIUS_DEFICIT = 5.0
# Beyond this many times the usual squared radius, a point falls to the mode whose own density is highest.
FAR_OUT = 2.0

# proposals/gaussian.py
# A full covariance is tried only with this many draws a dimension.
MIN_DRAWS_PER_DIMENSION = 1.5
# Keeps a covariance positive definite, as a share of its diagonal. It is a few roundings of float32.
RIDGE = 1e-7
# Noise alone puts the largest curvature up to 16 times above the lower quartile, with the fewest draws.
STIFF = 20.0

# proposals/autoregressive.py
# A term must explain this many standard errors, squared, beyond what the best of so many would by chance.
EXTRA_EVIDENCE = 3.0
# A coordinate depends on at most so many terms, which bounds the cost of a fit.
MAX_TERMS = 24
# A coordinate comes early if the spread of two others follows it by this many standard errors.
HUB_SIGNIFICANCE = 5.0
# Terms are followed this many times as far out as the points go, so that chains can find what lies beyond.
REACH = 2.0

# proposals/marginals.py
# A marginal has so many bins, which is several for the narrowest smoothing.
NUM_BINS = 512
# The scale of the marginals' t distribution, in standard deviations. It is wide enough to resolve a second
# well.
BIN_SCALE = 1.5
# The widths of smoothing, in bins, that a marginal chooses from. The last smooths everything away.
BANDWIDTHS = (2.0, 5.0, 15.0, 45.0, 1e6)
# This share, divided among the coordinates, is spread over all bins in case the points missed something.
DEFENSIVE_SHARE = 0.2

# ---- Costly likelihoods. Families: all, with `--costly`.

# settings.py
# The default error of ln Z, population and share of the usual search, and the calls for a new live point.
COSTLY_TOLERANCE, COSTLY_LIVE, COSTLY_SEARCH, EMULATED_CALLS = 0.03, 200, 1 / 24, 1.5
# Ascents get so many calls, even where only one mode is known.
COSTLY_ASCENT_EVALS = 5000

# modes/search.py, modes/known.py
# A search that is under this share of the usual one picks most starts from so many candidates each. It
# follows a candidate this share of the way to the top of so many modes.
SCREENING_SHARE, CANDIDATES_PER_ASCENT, SCREENING_STEP, SCREENED_MODES = 0.25, 16, 0.02, 3
# Its ascents take at most the first multiple of their calls, or the second while a peak is seldom reached.
ASCENT_FACTORS = 1.5, 4.0

# advice.py
# An emulator takes about a minute and saves some 100,000 calls. The calls are timed for so many seconds.
SLOW_CALL_SECONDS, ADVICE_SECONDS = 1e-3, 2.0

# proposals/network.py
# A wider network is slower at every step of a walk, and the few thousand calls would not determine it.
HIDDEN_WIDTHS, TRAINING_BATCH, LEARNING_RATE = (64, 64, 64), 128, 5e-3
# It has this many more residuals than inputs.
SPARE_RESIDUALS = 8
# In units of the spread of ln L: the level below which values hardly matter, and the miss that is an outlier.
FAR_BELOW, HUBER_WIDTH = -2.0, 0.1

# proposals/emulator.py
# The network learns from so many of the latest calls. Those far below count for at most this share of the
# rest.
REMEMBERED_CALLS, LOW_ODDS = 8192, 0.4
# A likelihood of zero is learnt as this many spreads below the level.
LOWEST_VALUE = -1000.0
# It is trusted out to this many times the largest squared radius of a high call. Those far out count for
# up to so many others.
REACH_OF_NETWORK, TAIL_ODDS = 3.0, 10.0
# Walks go so many of the network's errors beyond a threshold before they feel it. The error is held in this
# range.
MARGIN, LEAST_NETWORK_ERROR, MOST_NETWORK_ERROR = 1.0, 0.01, 0.15
# In the posterior they see ln L to the power 1 − WIDENING / √d, which costs about a sixth of their
# acceptances.
WIDENING = 0.4

# kernels/delayed.py
# A walk has so many independence proposals at each end. If those fail, it has so many sweeps more than one.
WALK_PROPOSALS, WALK_SWEEPS = 6, 6
# Below this acceptance rate the real likelihood moves the chains. A run warns if the emulator made fewer
# moves than the second share.
USELESS_WALKS, MIN_EMULATED_SHARE = 0.15, 0.75

# explore/emulated.py
# The network's steps for each threshold, and the share of new points that may stay copies of their parents.
TRAINING_STEPS, UNMOVED_SHARE = 300, 0.15
# Chains that so many walks have not moved are moved on the real likelihood. Below this acceptance rate the
# network trains again between two.
MAX_ATTEMPTS, POOR_WALKS = 6, 0.4
# A step whose first walks all fail may add so much to the first stage's ln Z. Curved valleys come close to
# it.
EMULATED_BIAS = 0.3

# estimate/bridge.py
# The network's steps for each window, and the quantile of the chains' ln L that it is fitted around.
POSTERIOR_TRAINING_STEPS, POSTERIOR_LEVEL = 1500, 0.1
# While its walks are poor, a window's first move is made up to so often, each time after more training.
POSTERIOR_FITS = 3
# A walk in the posterior is this many times as long, as the chains must get to the ends of a valley.
POSTERIOR_WALK = 5
# A poor mixture is fitted again with up to so many emulated states of each chain, as the real ones are few.
EMULATED_STATES = 30
# A mode walks again until its chains have had so many acceptances each, and gets a real sweep if that fails.
LEAST_RENEWALS = 0.4

# ---- Kernels. Families: all.

# kernels/moves.py
# With this many acceptances on average, about one chain in twelve stays where it was.
WANTED_HITS = 2.5
# Below this acceptance rate a sweep is the cheaper way to forget the start.
USELESS_ACCEPTANCE = 0.05
# A trajectory is cut at this length, so that a poor mass matrix costs a bounded number of calls.
MAX_LEAPFROG_STEPS = 32

# kernels/slice.py
# A slice step's bracket, in standard deviations. A slice is about 3.2 long, and a bracket that is too wide
# costs only its log.
SLICE_WIDTH = 8.0
# A slice step gives up after so many probes. It is a multiple of every form's probes, so that all forms give
# up at the same point.
MAX_SHRINKS = 96
# A density this much lower is of no account. A NaN that far down the prior goes uncounted, as the map from ℝᵈ
# overflows there.
NEGLIGIBLE_NATS = 15.0

# kernels/hmc.py
# Each chain's step is a random share of the step size, with a mean of 2/3. So this many step sizes make a
# quarter turn in a standard normal density, which forgets the start.
TRAJECTORY = 0.75 * math.pi
# Near the optimum of 0.65 for a fixed step (Beskos et al. 2013), as the short steps are always accepted.
WANTED_ACCEPTANCE = 0.75
# The first and the longest leapfrog step, in standard deviations. At 2 a Gaussian's trajectory would diverge.
FIRST_STEP_SIZE, MAX_STEP_SIZE = 0.3, 1.2
# Compiling whole trajectories takes longer than an easy run, so the host takes so many leapfrog steps first.
LEAPS_BEFORE_COMPILING = 250
# After each trajectory, a coordinate with no gradient gets this many steps on average.
METROPOLIS_STEPS = 3
