"""Every continuous distribution of TFP, NumPyro and Distrax is right as a prior, or is refused by name.

Right means that the evidence of a likelihood that is 1 on one side of a cut, and 0 on the other, agrees with
plain Monte Carlo over the library's own draws: from our draws, and by importance sampling of our densities.
Run this file as a script to print a table of the outcomes.
"""

import inspect
import math
from pathlib import Path
from typing import NamedTuple

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from tensorflow_probability.substrates import jax as tfp

import nssbench
from nssbench.model.keys import make_key
from nssbench.model.scope import jax_scope
from nssbench.runners.models import model_of

pytestmark = [pytest.mark.usefixtures("quick_compilation"), pytest.mark.filterwarnings("ignore")]
NUM_DRAWS, SIGMAS, MAX_ERROR = 20_000, 5, 0.02

tfd, tfb, linalg = tfp.distributions, tfp.bijectors, tfp.tf2jax.linalg
NAMES = {
    **{"tfd": tfd, "tfb": tfb, "dist": dist, "distrax": distrax, "stats": stats, "jnp": jnp, "np": np},
    "v": lambda *entries: np.array(entries, np.float32),
    "L": np.float32([[1, 0], [0.8, 0.6]]),
    "C": np.float32([[1, 0.8], [0.8, 1]]),
    "Tri": linalg.LinearOperatorLowerTriangular,
    "kernel": tfp.math.psd_kernels.ExponentiatedQuadratic(1.0, 1.0),
    "X": np.float32([[0], [1]]),
}
# A line holds a class, ordinary arguments, and then extreme ones. After "->" stands what happens if the prior
# is not simply right in float64. After "~" stands another source of draws, where the library's own are wrong.
TABLE = {
    "tfd": """
Autoregressive | lambda x: tfd.Independent(tfd.Normal(jnp.roll(x, 1, -1) * v(0, 1), 1.), 1), v(0, 0) ->
    refused
BatchBroadcast | tfd.Normal(1., 2.), [2]
BatchConcat | [tfd.Normal(v(0), 1.), tfd.Normal(v(3), 2.)], 0 -> refused
BatchReshape | tfd.Exponential(v(1, 2)), [2, 1]
Bates | 3., 0., 2. -> refused
Beta | 2., 3. | .1, .1 | .001, 5.
BetaQuotient | 2., 3., 4., 2. | .05, .05, .05, .05
Blockwise | [tfd.Normal(0., 1.), tfd.Exponential(1.)] -> refused
Cauchy | 1., 2. | 1e9, 1. ~ stats.cauchy(1e9, 1)
Chi | 3. | .01 ~ stats.chi(.01)
Chi2 | 3. | .01
CholeskyLKJ | 3, 2. | 3, .3
ContinuousBernoulli | 1. | 30.
Deterministic | 2.
Dirichlet | v(2, 3, 4) | v(.01, .02, .03) ~ stats.dirichlet([.01, .02, .03])
DoublesidedMaxwell | 1., 2. | 0., 1e-8
ExpGamma | 2., 3. | .001, .001
ExpInverseGamma | 2., 3. | .001, .001
ExpRelaxedOneHotCategorical | .5, v(0, 1, 2) | .01, v(0, 1, 2)
Exponential | 2. | 1e-12
ExponentiallyModifiedGaussian | 1., 2., .5 | 0., 1e-3, 1e-3
FlatDirichlet | [3]
Gamma | 2., 3. | .001, .001 | 1e6, 1e6
GammaGamma | 2., 3., 4. | .01, .01, 1. ~ stats.betaprime(.01, .01)
GaussianProcess | kernel, X
GaussianProcessRegressionModel | kernel, X, X + .5, v(1, -1), .1
GeneralizedExtremeValue | 1., 2., .3 | 0., 1., -8. -> refused
GeneralizedNormal | 1., 2., 1.5 | 0., 1., .1
GeneralizedPareto | 1., 2., .3 | 0., 1., -8. -> refused
Gumbel | 1., 2. | 0., 1e-10
HalfCauchy | 1., 2. | 0., 1e10
HalfNormal | 2. | 1e-10
HalfStudentT | 3., 1., 2. | .2, 0., 1.
HiddenMarkovModel | tfd.Categorical(v(0, 0)), tfd.Categorical(probs=C / 1.8), tfd.Normal(v(0, 3), 1.), 2
Horseshoe | 2. | 1e-8
Independent | tfd.Gamma(v(2, 3), 1.), 1 | tfd.Gamma(v(.01, 3), 1.), 1
Inflated | tfd.Normal(1., 1.), inflated_loc_probs=.3
InverseGamma | 2., 3. | .001, .001 ~ stats.invgamma(.001, scale=.001)
InverseGaussian | 1., 2. | 100., .001
JohnsonSU | 1., 2., 0., 1. | 0., .05, 0., 1.
Kumaraswamy | 2., 3. | .05, .1
LKJ | 3, 2. | 3, .3
LambertWDistribution | tfd.Normal(0., 1.), 0., 1., .2
LambertWNormal | 1., 2., .2 | 0., 1., 20. -> refused
Laplace | 1., 2. | 0., 1e10
LinearGaussianStateSpaceModel | 2, L[:1, :1], tfd.MultivariateNormalDiag(v(0)), L[:1, :1],
    *[tfd.MultivariateNormalDiag(v(0))] * 2
LogLogistic | 1., .5 | 0., 20.
LogNormal | 1., .5 | 0., 100.
Logistic | 1., 2. | 0., 1e-10
LogitNormal | 1., .5 | 0., 30.
MarkovChain | tfd.Normal(0., 1.), lambda _, x: tfd.Normal(x, 1.), 3
Masked | tfd.Normal(v(0, 1), 1.), np.array([True, False]) -> refused
MatrixNormalLinearOperator | C, Tri(L), Tri(L) -> refused
MatrixTLinearOperator | 5., C, Tri(L), Tri(L) -> refused
Mixture | tfd.Categorical(v(0, 1)), [tfd.Normal(0., 1.), tfd.Laplace(2., 1.)] | tfd.Categorical(v(0, 1)),
    [tfd.Uniform(0., 1.), tfd.Pareto(2., 3.)]
MixtureSameFamily | tfd.Categorical(v(0, 1)), tfd.Gamma(v(2, 9), 1.) | tfd.Categorical(v(0, 1)),
    tfd.Uniform(v(0, 2), v(1, 3))
Moyal | 1., 2. | 0., 1e-8
MultivariateNormalDiag | v(1, 2), v(1, 3) | v(0, 0), v(1e-8, 1e8)
MultivariateNormalDiagPlusLowRank | v(1, 2), v(1, 3), X
MultivariateNormalDiagPlusLowRankCovariance | v(1, 2), v(1, 3), X
MultivariateNormalFullCovariance | v(1, 2), C | v(0, 0), 1e12 * C
MultivariateNormalLinearOperator | v(1, 2), Tri(L)
MultivariateNormalTriL | v(1, 2), L | v(0, 0), 1e-8 * L
MultivariateStudentTLinearOperator | 4., v(1, 2), Tri(L) | .05, v(1, 2), Tri(L) -> refused
NoncentralChi2 | 3., 2. | .01, .1 -> refused
Normal | 1., 2. | 2460000.5, .01 ~ stats.norm(2460000.5, .01)
NormalInverseGaussian | 1., 2., 2., 1. | 0., 1., .01, .009
PERT | 0., 1., 4. | 0., .001, 4., 1000.
Pareto | 3., 2. | .02, 1.
PowerSpherical | v(0, .6, .8), 5. | v(0, .6, .8), 200.
RelaxedBernoulli | .5, 1. | .01, 1.
RelaxedOneHotCategorical | .5, v(0, 1, 2) | .01, v(0, 1, 2)
Sample | tfd.Gamma(v(2, 9), 1.), 2 | tfd.Beta(.1, .1), 2
SigmoidBeta | 2., 3. | .01, .01
SinhArcsinh | 1., 2., .5, 1.5 | 0., 1., 2., 8.
SphericalUniform | 3 | 2
StudentT | 3., 1., 2. | .05, 0., 1. ~ stats.t(.05)
StudentTProcess | 5., kernel, X
StudentTProcessRegressionModel | 5., kernel, X, X + .5, v(1, -1), .1
TransformedDistribution | tfd.Normal(0., 1.), tfb.Softplus() | tfd.Normal(0., 100.), tfb.Exp()
Triangular | 0., 4., 1. | 0., 1e-8, 0.
TruncatedCauchy | 1., 2., -1., 5. | 0., 1., 1e4, 2e4
TruncatedNormal | 1., 2., -1., 5. | 1.4, .05, -1., 1. ~ stats.truncnorm(-48, -8, 1.4, .05) | 0., 1.,
    100., np.inf ~ stats.truncnorm(100, np.inf)
TwoPieceNormal | 1., 2., .5 | 0., 1., 100.
TwoPieceStudentT | 3., 1., 2., .5 | .05, 0., 1., 2. -> refused
Uniform | -1., 3. | 1126259462.3, 1126259462.5 ~ stats.uniform(1126259462.3, .2)
VariationalGaussianProcess | kernel, X, X + .5, v(1, -1), L -> refused
VectorDeterministic | v(1, 2)
VonMises | 1., 2. | 3.1, 1000.
VonMisesFisher | v(0, .6, .8), 5. | v(0, .6, .8), 200.
Weibull | 2., 3. | .02, 1.
WishartLinearOperator | 4., Tri(L)
WishartTriL | 4., L | 2., 1e-6 * L
""",
    "dist": """
AsymmetricLaplace | 1., 2., .5 | 0., 1., 100.
AsymmetricLaplaceQuantile | 1., 2., .3 | 0., 1., .001
Beta | 2., 3. | .1, .1
BetaProportion | .3, 5. | .3, .1
CAR | v(1, 2), .5, 2., 1 - np.eye(2)
Cauchy | 1., 2. | 0., 1e10
Chi2 | 3. | .01
CirculantNormal | v(1, 2, 3), v(2, .5, .5)
Dagum | 2., 3., 1. | .01, .5, 1. -> refused
Delta | 2.
Dirichlet | v(2, 3, 4) | v(.01, .02, .03) ~ stats.dirichlet([.01, .02, .03])
DoublyTruncatedPowerLaw | -2., 1., 10. | -1., 1e-10, 1e10
EulerMaruyama | v(0, .5, 1), lambda x, t: (-x, 1.), dist.Normal()
ExpandedDistribution | dist.Gamma(v(2, 9)), (2, 2)
Exponential | 2. | 1e12
FoldedDistribution | dist.Normal(1., 2.) | dist.Cauchy(0., 1e-8)
Gamma | 2., 3. | .001, .001
GaussianCopula | dist.Exponential(v(1, 2)), C
GaussianCopulaBeta | v(2, 3), v(4, 2), C | v(.05, .05), v(.05, .05), C -> refused
GaussianRandomWalk | 2., 3 | 1e-8, 3
GaussianStateSpace | 2, .3 * L, np.eye(2)
Gompertz | 2., 3. | 1e-6, 1.
Gumbel | 1., 2. | 0., 1e10
HalfCauchy | 2. | 1e-10
HalfNormal | 2. | 1e10
HurdleGamma | .3, 2., 3. -> refused
HurdleLogNormal | .3, 0., 1. -> refused
ImproperUniform | dist.constraints.real, (), () -> refused
Independent | dist.Gamma(v(2, 3)), 1
IntervalCensoredDistribution | dist.Normal(), False, False -> refused
InverseGamma | 2., 3. | .001, .001 ~ stats.invgamma(.001, scale=.001)
InverseWishart | 5., C | 1.5, C
InverseWishartCholesky | 5., C | 1.5, C
Kumaraswamy | 2., 3. | .05, .1
LKJ | 3, 2. | 3, .3
LKJCholesky | 3, 2. | 3, .3
Laplace | 1., 2. | 0., 1e-10
LeftCensoredDistribution | dist.Normal(), False | dist.Normal(), True -> refused
LeftTruncatedDistribution | dist.Cauchy(1., 2.), 0. | dist.Normal(), 12. ~ stats.truncnorm(12, np.inf)
LeftTruncatedGamma | dist.Gamma(2., 3.), 1. | dist.Gamma(2., 3.), 20.
Levy | 1., 2. | 0., 1e10
LogNormal | 1., .5 | 0., 100.
LogUniform | 1., 10. | 1e-50, 1. ~ stats.loguniform(1e-50, 1)
Logistic | 1., 2. | 0., 1e10
LowRankMultivariateNormal | v(1, 2), X, v(1, 3)
LowerTruncatedPowerLaw | -2.5, 1. | -1.02, 1.
MaskedDistribution | dist.Normal(), True | dist.Normal(), False -> refused
MatrixNormal | C, L, np.eye(2)
MixtureGeneral | dist.Categorical(v(.3, .7)), [dist.Normal(), dist.Cauchy(3.)] | dist.Categorical(v(.5,
    .5)), [dist.Uniform(0., 1.), dist.Uniform(2., 3.)] | dist.Categorical(v(.3, .7)), [dist.Delta(0.),
    dist.Normal()], support=dist.constraints.real
MixtureSameFamily | dist.Categorical(v(.3, .7)), dist.MultivariateNormal(2 * C, C) |
    dist.Categorical(v(.3, .7)), dist.Gamma(v(.01, 5))
MultivariateNormal | v(1, 2), C | v(0, 0), 1e-12 * C
MultivariateStudentT | 4., v(1, 2), L | .05, v(1, 2), L -> refused
Normal | 1., 2. | 0., 1e-30 ~ stats.norm(0, 1e-30)
Pareto | 2., 3. | 1., .02
ProjectedNormal | v(1, 0, 2) | v(100, 0, 0)
RelaxedBernoulliLogits | .5, 1. | .01, 1.
RightCensoredDistribution | dist.Normal(), False | dist.Normal(), True -> refused
RightTruncatedDistribution | dist.Laplace(1., 2.), 0. | dist.Normal(), -12. ~ stats.truncnorm(-np.inf, -12)
RightTruncatedGamma | dist.Gamma(2., 3.), 1. | dist.Gamma(.01, 3.), 1. -> refused
SineBivariateVonMises | 0., 1., 2., 3., 1.
SineSkewed | dist.VonMises(v(1), 2.).to_event(1), v(.5)
SoftLaplace | 1., 2. | 0., 1e-8
StudentT | 3., 1., 2. | .05, 0., 1. ~ stats.t(.05)
TransformedDistribution | dist.Normal(v(0, 1)), dist.transforms.OrderedTransform() | dist.Normal(0.,
    30.), dist.transforms.SigmoidTransform()
TruncatedPolyaGamma | () -> refused
TwoSidedTruncatedDistribution | dist.Logistic(1., 2.), -1., 5. | dist.Normal(1.4, .05), -1., 1. ~
    stats.truncnorm(-48, -8, 1.4, .05)
TwoSidedTruncatedGamma | dist.Gamma(2., 3.), .5, 2. | dist.Gamma(2., 3.), 20., 21.
Uniform | -1., 3. | 0., 1e-10
VonMises | 1., 2. | 3.1, 1000.
Weibull | 3., 2. | 1., .02
Wishart | 4., C | 1.2, C
WishartCholesky | 4., C | 1.2, C
ZeroSumNormal | 2., (3,) | 1e-8, (3,)
""",
    "distrax": """
Beta | 2., 3. | .1, .1
Clipped | distrax.Normal(0., 1.), -1., 1. -> refused
ClippedLogistic | 0., 1., -1., 1. -> refused
ClippedNormal | 0., 1., -1., 1. -> refused
Deterministic | 2.
Dirichlet | v(2, 3, 4) | v(.01, .02, .03) ~ stats.dirichlet([.01, .02, .03])
Gamma | 2., 3. | .001, .001
Gumbel | 1., 2. | 0., 1e10
Independent | distrax.Gamma(v(2, 3), 1.), 1
Laplace | 1., 2. | 0., 1e-10
LogStddevNormal | 1., .5 | 0., -20.
Logistic | 1., 2. | 0., 1e10
MixtureOfTwo | .3, distrax.Normal(0., 1.), distrax.Laplace(3., 1.) | .3, distrax.Uniform(0., 1.),
    distrax.Uniform(2., 3.)
MixtureSameFamily | distrax.Categorical(v(0, 1)), distrax.Normal(v(0, 3), 1.) | distrax.Categorical(v(0,
    1)), distrax.Uniform(v(0, 2), v(1, 3))
MultivariateNormalDiag | v(1, 2), v(1, 3) | v(0, 0), v(1e-8, 1e8)
MultivariateNormalDiagPlusLowRank | v(1, 2), v(1, 3), X
MultivariateNormalFromBijector | v(1, 2), distrax.TriangularLinear(jnp.array(L))
MultivariateNormalFullCovariance | v(1, 2), C
MultivariateNormalTri | v(1, 2), jnp.array(L)
Normal | 1., 2. | 0., 1e10
Transformed | distrax.Normal(0., 1.), distrax.Tanh() | distrax.Normal(0., 30.), distrax.Sigmoid()
Uniform | -1., 3. | 0., 1e-10
VonMises | 1., 2. | 3.1, 1000. -> refused
""",
    "stats": """
beta | 2, 3, 1, 2 | .1, .1
expon | 1, 2
gamma | 2, scale=3 | .001, scale=1000
genextreme | .3, 1, 2
lognorm | .5, scale=3
multivariate_normal | [1, 2], C
poisson | 3 | 1e4
randint | 2, 7
rayleigh | scale=2
skewnorm | 4, 1, 2
triang | .3, 1, 2
truncnorm | -1, 2, 1, 2
invwishart | 5, C
""",
}
# These are discrete, or are base classes, or are the joint distributions of test_priors.py.
NOT_WALKED = {
    "tfd": """
        AutoCompositeTensorDistribution Bernoulli BetaBinomial Binomial Categorical
        DeterminantalPointProcess DirichletMultinomial Distribution Empirical FiniteDiscrete Geometric
        Multinomial NegativeBinomial OneHotCategorical OrderedLogistic PlackettLuce Poisson
        PoissonLogNormalQuadratureCompound ProbitBernoulli QuantizedDistribution Skellam
        StoppingRatioLogistic ZeroInflatedNegativeBinomial Zipf
    """,
    "dist": """
        Distribution Unit
    """,
    "distrax": """
        Bernoulli Categorical CategoricalUniform Distribution EpsilonGreedy Greedy Joint Multinomial
        OneHotCategorical Quantized Softmax
    """,
}


class Case(NamedTuple):
    library: str
    family: str
    arguments: str
    reference: str
    outcome: str
    is_extreme: bool

    def build(self):
        return eval(f"{self.library}.{self.family}({self.arguments})", NAMES)

    def __str__(self):
        return f"{self.library}.{self.family}({self.arguments})"


def cases():
    for library, lines in TABLE.items():
        for line in lines.strip().replace("\n    ", " ").splitlines():
            family, *entries = line.split(" | ")
            for index, entry in enumerate(entries):
                entry, _, outcome = entry.partition(" -> ")
                arguments, _, reference = entry.partition(" ~ ")
                yield Case(library, family, arguments, reference, outcome or "right", index > 0)


CASES = list(cases())


def own_draws(case):
    source = eval(case.reference, NAMES) if case.reference else case.build()
    if hasattr(source, "rvs"):
        draws = source.rvs(NUM_DRAWS, random_state=0)
    elif case.library == "dist":
        draws = jax.jit(lambda key: source.sample(key, (NUM_DRAWS,)))(make_key(1))
    else:
        draws = jax.jit(lambda key: source.sample(sample_shape=NUM_DRAWS, seed=key))(jax.random.key(1))
    return np.asarray(draws, np.float64).reshape(NUM_DRAWS, -1)


def indicators_for(reference):
    """A function that tells on which side of some cuts each row lies. No cut is where draws are rounded."""
    # A library's matrices lose their digits long before its single numbers do.
    cuts, far = [], [1e-20, 1e20] * (reference.shape[1] == 1)
    for column, values in enumerate(reference.T):
        for cut in [*np.quantile(values, [0.1, 0.3, 0.5, 0.7, 0.9], method="nearest"), 0.45, *far]:
            is_crowded = np.mean(values == cut) > 1e-3 or abs(abs(cut) - 1) < 1e-4
            if 1e-33 < abs(cut) < 1e33 and not is_crowded:
                cuts.append((column, cut))
    columns, levels = map(list, zip(*cuts, strict=True))

    def indicators(rows):
        below = rows[:, columns] <= levels
        # The products test how the columns depend on each other.
        return np.hstack([np.ones((len(rows), 1)), below, below & below[:, ::-1]])

    return indicators


def histogram_proposals(draws, rng):
    """Points from the product of the columns' histograms, and their log density."""
    levels = (1 - np.cos(np.linspace(0, math.pi, 101))) / 2
    edges = np.quantile(draws.astype(np.float64), levels, axis=0)
    bins = np.searchsorted(levels, rng.random(draws.shape)) - 1
    low, width = (np.take_along_axis(array, bins, 0) for array in (edges, np.diff(edges, axis=0)))
    points = low + width * rng.random(draws.shape)
    return points.astype(draws.dtype), np.log(np.diff(levels)[bins] / width).sum(1)


def our_estimates(model):
    """Yields samples and their weights: of our draws, and of each of our densities that samplers use."""
    spaces = [model.unconstrained] + [model] * (model.has_own_coordinates and not model.is_fragile)

    @jax.jit
    @jax.vmap
    def evaluate(key, points):
        draw = spaces[0].sample_prior(key)
        sample = spaces[0].to_sample(draw)
        at_points = [(s.to_sample(x), s.log_prior(x)) for s, x in zip(spaces, points, strict=True)]
        return [draw, sample][: len(spaces)], sample, at_points

    keys, rng = jax.random.split(make_key(0), NUM_DRAWS), np.random.default_rng(0)
    draws, samples, _ = jax.device_get(
        evaluate(keys, [np.ones((NUM_DRAWS, s.dimension), s.dtype) for s in spaces])
    )
    yield samples, np.ones(NUM_DRAWS)
    points, log_proposals = zip(*(histogram_proposals(each, rng) for each in draws), strict=True)
    for (samples, log_prior), log_proposal in zip(
        jax.device_get(evaluate(keys, list(points))[2]), log_proposals, strict=True
    ):
        yield samples, np.exp(log_prior - log_proposal)


def outcome_of(case):
    prior = case.build()
    # A prior needs something to vary.
    is_fixed = "Deterministic" in case.family or case.family == "Delta"
    try:
        target = nssbench.Target((prior, tfd.Normal(0.0, 1.0)) if is_fixed else prior, lambda x: 0.0)
        model, _ = model_of(target, None)
    except nssbench.UsageError as error:
        assert str(error).startswith("The prior ") and "cannot be sampled" not in str(error), error
        return "refused"
    reference = own_draws(case)
    if is_fixed:
        reference = np.hstack([reference, np.random.default_rng(1).normal(size=(NUM_DRAWS, 1))])
    indicators = indicators_for(reference)
    expected = indicators(reference)
    with jax_scope(model.dtype.name):
        for samples, weights in our_estimates(model):
            assert np.isfinite(samples).all()
            found = indicators(samples.astype(np.float64)) * weights[:, None]
            error = np.sqrt((found.var(0) + expected.var(0)) / NUM_DRAWS) + 1e-4
            assert error.max() < MAX_ERROR, error.max()
            worst = np.argmax(np.abs(found.mean(0) - expected.mean(0)) / error)
            ours, theirs = found[:, worst].mean(), expected[:, worst].mean()
            assert abs(ours - theirs) < SIGMAS * error[worst], (worst, ours, theirs, weights.std())
    return "right" if model.dtype == np.float64 else "float32"


def marks(case):
    """Each case costs two or three compilations, so without --slow a sample of the extreme ones is run."""
    return () if case.family in QUICK.get(case.library, "").split() and case.is_extreme else pytest.mark.slow


QUICK = {
    "tfd": "Beta Dirichlet Gamma LKJ Mixture Normal StudentT TruncatedNormal VonMisesFisher WishartTriL",
    "dist": "InverseGamma InverseWishart Kumaraswamy LogUniform MixtureGeneral Pareto Weibull Dagum",
    "distrax": "MixtureSameFamily Transformed",
    "stats": "poisson",
}


@pytest.mark.parametrize("case", [pytest.param(case, marks=marks(case)) for case in CASES], ids=str)
@pytest.mark.slow
def test_a_distribution_is_right_or_is_refused(case):
    assert outcome_of(case) == case.outcome


@pytest.mark.parametrize("library", NOT_WALKED)
def test_no_continuous_distribution_is_left_out(library):
    module = NAMES[library]
    classes = {
        name
        for name, each in vars(module).items()
        if inspect.isclass(each) and issubclass(each, module.Distribution) and "JointDistribution" not in name
    }
    if library == "dist":
        classes = {
            name
            for name in classes
            if getattr(dist, name).__module__.rpartition(".")[2] not in ("discrete", "conjugate")
        }
    walked = {case.family for case in CASES if case.library == library}
    assert classes - walked - set(NOT_WALKED[library].split()) == set()


def table():
    """A row for each library and each pair of outcomes, with ordinary and with extreme parameters."""
    words = {"right": "right", "float32": "right, in float32", "refused": "refused"}
    lines = ["| library | ordinary | extreme | distributions |", "| --- | --- | --- | --- |"]
    for library, title in {"tfd": "TFP", "dist": "NumPyro", "distrax": "Distrax"}.items():
        rows = {}
        for family in dict.fromkeys(case.family for case in CASES if case.library == library):
            ordinary, *extreme = (c.outcome for c in CASES if (c.library, c.family) == (library, family))
            worst = words[max(extreme, key=list(words).index)] if extreme else "not tried"
            rows.setdefault((list(words).index(ordinary), words[ordinary], worst), []).append(family)
        for (_, ordinary, worst), families in sorted(rows.items(), key=lambda row: (row[0][0], -len(row[1]))):
            lines.append(f"| {title} | {ordinary} | {worst} | {', '.join(families)} |")
    return "\n".join(lines)


def test_the_manual_names_the_refused_distributions():
    rows = [line.strip("| ").split(" | ") for line in table().splitlines()]
    refused = [f"- {library}: {names}" for library, ordinary, _, names in rows if ordinary == "refused"]
    page = (Path(__file__).parents[2] / "docs/priors.md").read_text(encoding="utf-8")
    assert page.splitlines()[-3:] == refused


if __name__ == "__main__":
    print(table())
