"""The power law scenario, and its peers: a table, or a rule that follows each data set's peak."""

import ctypes
import functools
import math
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy import special

import bayesrel_jax as br
from bayesrel_jax import designs, priors
from benchmarks._studies import Scenario, in_numba, legendre, posterior_mean
from benchmarks.harness import CORES, Unavailable

N, BETA, THETA = 40, 0.7054, 1.7441
ALPHA, KAPPA, LOCATION, SCALE = 3.5814, 0.76907, 0.44258, 0.092761
SHAPE, RATE = 45.755, 25.514  # of the inverse gamma prior
GAUSSIAN, EPANECHNIKOV = 0.019156, 0.042408
_CROW = np.loadtxt(Path(__file__).resolve().parents[1] / "scripts/examples/crow.txt")
POINTS = np.array([k / np.log(_CROW[k - 1] / _CROW[:k]).sum() for k in range(2, N + 1)])
KINKS = np.sort(np.append(POINTS - EPANECHNIKOV, POINTS + EPANECHNIKOV))

PRIORS = {
    "Burr": priors.Burr(ALPHA, KAPPA, LOCATION, SCALE),
    "Jeffreys": priors.Jeffreys(),
    "inverse gamma": priors.InverseGamma(SHAPE, RATE),
    "Gaussian kernel": priors.KernelDensity(POINTS, GAUSSIAN),
    "Epanechnikov kernel": priors.KernelDensity(POINTS, EPANECHNIKOV, "epanechnikov"),
}

# About the fewest nodes, and the span in deviations, that hold 1e-6 under the Burr prior.
NODES, WEIGHTS = legendre(22)
BELOW, ABOVE = 6.5, 4.5
prange = range


def log_burr(beta: np.ndarray) -> np.ndarray:
    """Up to a constant, as are the other priors here."""
    log_z = np.log((beta - LOCATION) * (1 / SCALE))
    return (ALPHA - 1) * log_z - (KAPPA + 1) * np.log1p(np.exp(ALPHA * log_z))


def densities(beta: np.ndarray) -> list[np.ndarray]:
    """The five priors."""
    squares = np.subtract.outer(beta, POINTS) ** 2
    return [
        np.exp(log_burr(np.maximum(beta, LOCATION + 1e-12))),
        1 / beta,
        np.exp(-(SHAPE + 1) * np.log(beta) - RATE / beta),
        np.exp(squares * (-0.5 / GAUSSIAN**2)).sum(axis=-1),
        np.maximum(EPANECHNIKOV**2 - squares, 0).sum(axis=-1),
    ]


def log_likelihood(beta: np.ndarray, x: np.ndarray, total: np.ndarray) -> np.ndarray:
    """With x = ln(T/θ), and `total` = Σ ln(T/t_i)."""
    return N * np.log(beta) + beta * (N * x - total) - np.exp(beta * x)


def peak(x: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the likelihood is greatest, and its deviation."""
    beta = math.log(N) / x
    for _ in range(2):
        expected = np.exp(beta * x)
        information = N / beta**2 + x * x * expected
        beta = beta + (N / beta + N * x - total - x * expected) / information
    return beta, information**-0.5


def scenario(names: Sequence[str], checked: int) -> Scenario:
    """The study under the first of the five priors, or under all."""

    def exact(x: float, total: float) -> list[float]:
        def under(index: int) -> float:
            def log_density(beta: float) -> float:
                prior = densities(beta)[index] if index else np.exp(log_burr(beta))
                return log_likelihood(beta, x, total) + math.log(prior + 1e-300)

            low = 0.2 if index else LOCATION
            kinks = KINKS[(low < KINKS) & (KINKS < 1.3)] if index == 4 else [0.6, 0.7, 0.8]
            return posterior_mean(log_density, [low, *kinks, 1.3])

        return [under(index) for index in range(len(names))]

    def draw(generator: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        last, total = generator.standard_gamma(N, count), generator.standard_gamma(N - 1, count)
        return np.log(last) / BETA, total / BETA

    return Scenario(
        br.PowerLaw(BETA, THETA),
        designs.FailureTruncated(N),
        "beta",
        {name: br.PowerLaw.with_priors(beta=PRIORS[name], theta=THETA) for name in names},
        lambda times: (np.log(times[:, -1] / THETA), np.log(times[:, -1:] / times).sum(axis=1)),
        draw,
        exact,
        checked,
    )


def numpy_burr(x: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Posterior means, with the nodes along the first axis so that every loop is long."""
    centre, deviation = peak(x, total)
    low = np.maximum(centre - BELOW * deviation, LOCATION)
    beta = low + np.outer(NODES, centre + ABOVE * deviation - low)
    log = log_likelihood(beta, x, total)
    log += log_burr(beta)
    log -= log_likelihood(centre, x, total)
    np.exp(log, out=log)
    return (WEIGHTS @ (log * beta)) / (WEIGHTS @ log)


# The box of the tabulated surface leaves out this much of each tail of each statistic. With it,
# these are about the fewest terms along x and along the total that hold 1e-6.
_TAIL, _TERMS = 1e-5, (8, 6)


@functools.cache
def _surface() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The box's centre and half widths, and the coefficients of powers of the place within it."""
    last, total = special.gammaincinv([[N], [N - 1]], [_TAIL, 1 - _TAIL])
    ends = np.array([np.log(last), total]) / BETA
    centre, half = ends.mean(axis=1), np.ptp(ends, axis=1) / 2
    u, v = map(np.polynomial.chebyshev.chebpts1, _TERMS)
    x, total = np.meshgrid(centre[0] + half[0] * u, centre[1] + half[1] * v, indexing="ij")
    means = numpy_burr(x.ravel(), total.ravel()).reshape(x.shape)
    along_x = np.linalg.solve(np.vander(u), means)
    return centre, half, np.linalg.solve(np.vander(v, increasing=True), along_x.T).T


def numpy_table(x: np.ndarray, total: np.ndarray) -> np.ndarray:
    """One Chebyshev surface over the two statistics, and `numpy_burr` for the few outside it."""
    centre, half, coefficients = _surface()
    u, v = (x - centre[0]) * (1 / half[0]), (total - centre[1]) * (1 / half[1])
    powers = np.empty((_TERMS[1], v.size))
    powers[0], powers[1] = 1.0, v
    for k in range(2, len(powers)):
        np.multiply(powers[k - 1], v, out=powers[k])
    means, *rows = coefficients @ powers
    for row in rows:
        means *= u
        means += row
    (outside,) = np.nonzero((np.abs(u) > 1) | (np.abs(v) > 1))
    if outside.size:
        means[outside] = numpy_burr(x[outside], total[outside])
    return means


def numpy_five(x: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The same rule for five priors, which share the likelihood."""
    centre, deviation = peak(x, total)
    beta = centre + np.outer(NODES * (BELOW + ABOVE) - BELOW, deviation)
    likelihood = np.exp(log_likelihood(beta, x, total) - log_likelihood(centre, x, total))
    weighted = (likelihood * density for density in densities(beta))
    return np.stack([(WEIGHTS @ (w * beta)) / (WEIGHTS @ w) for w in weighted], axis=1)


@functools.cache
def _grid() -> tuple[np.ndarray, np.ndarray]:
    edges = np.unique(np.append(np.linspace(0.5, 0.92, 15), KINKS[(KINKS > 0.5) & (KINKS < 0.92)]))
    nodes, weights = legendre(4)
    beta = (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()
    table = np.array(densities(beta)) * np.outer(np.diff(edges), weights).ravel() * beta**N
    return beta, np.vstack([table * beta, table])


def numpy_grid(x: np.ndarray, total: np.ndarray) -> np.ndarray:
    """One grid cut at the kinks, with the priors tabulated. It serves only this true β."""
    beta, table = _grid()
    log = np.outer(beta, N * x - total)
    log -= np.exp(np.outer(beta, x))
    sums = table @ np.exp(log, out=log)
    return (sums[:5] / sums[5:]).T


def scipy_burr(x: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Two calls of `quad` a data set, on scalar arithmetic."""
    from scipy.integrate import quad

    def mean(x: float, total: float, centre: float, deviation: float) -> float:
        top = float(log_likelihood(centre, x, total))

        def density(beta: float) -> float:
            z = (beta - LOCATION) / SCALE
            log = N * math.log(beta) + beta * (N * x - total) - math.exp(beta * x) - top
            return math.exp(log) * z ** (ALPHA - 1) / (1 + z**ALPHA) ** (KAPPA + 1)

        ends = max(centre - 8 * deviation, LOCATION), centre + 8 * deviation
        first = quad(lambda beta: beta * density(beta), *ends, epsabs=0, epsrel=1e-6)[0]
        return first / quad(density, *ends, epsabs=0, epsrel=1e-6)[0]

    return np.array([mean(*row) for row in np.column_stack([x, total, *peak(x, total)]).tolist()])


def _loops(xs: np.ndarray, totals: np.ndarray, priors: int) -> np.ndarray:
    means = np.empty((xs.size, priors))
    for i in prange(xs.size):
        x, slope = xs[i], N * xs[i] - totals[i]
        centre, information = math.log(N) / x, 1.0
        for _ in range(2):
            expected = math.exp(centre * x)
            information = N / centre**2 + x * x * expected
            centre = centre + (N / centre + slope - x * expected) / information
        low = max(centre - BELOW / math.sqrt(information), LOCATION)
        width = centre + ABOVE / math.sqrt(information) - low
        top = N * math.log(centre) + centre * slope - math.exp(centre * x)
        mass, first = 0.0, 0.0
        others = np.zeros((2, 4)) if priors > 1 else means[:0]
        for j in range(NODES.size):
            beta = low + width * NODES[j]
            log_beta, log_z = math.log(beta), math.log((beta - LOCATION) / SCALE)
            log = N * log_beta + beta * slope - math.exp(beta * x) - top
            burr = (ALPHA - 1) * log_z - (KAPPA + 1) * math.log1p(math.exp(ALPHA * log_z))
            weight = WEIGHTS[j] * math.exp(log + burr)
            mass, first = mass + weight, first + weight * beta
            if priors > 1:
                bells, parabolas = 0.0, 0.0
                for point in POINTS:
                    bells += math.exp((beta - point) ** 2 * (-0.5 / GAUSSIAN**2))
                    parabolas += max(EPANECHNIKOV**2 - (beta - point) ** 2, 0.0)
                inverse = math.exp(-(SHAPE + 1) * log_beta - RATE / beta)
                weight = WEIGHTS[j] * math.exp(log)
                for k, density in enumerate((1 / beta, inverse, bells, parabolas)):
                    others[0, k] += weight * density
                    others[1, k] += weight * density * beta
        means[i, 0] = first / mass
        for k in range(priors - 1):
            means[i, k + 1] = others[1, k] / others[0, k]
    return means


numba_means = in_numba(_loops)


@functools.cache
def _library() -> Callable[..., None]:
    compiler = shutil.which("gcc") or shutil.which("cc")
    if compiler is None:
        raise Unavailable("no C compiler")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        built, source = Path(folder) / "power_law.so", Path(__file__).with_name("power_law.c")
        # Linking is a step of its own, as -ffast-math there would flush denormals process-wide.
        flags = [
            "-O3",
            "-march=native",
            "-ffast-math",
            "-fopenmp",
            "-fPIC",
            f"-DNODES={NODES.size}",
        ]
        if "avx512f" in Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else 0:
            flags.append("-mprefer-vector-width=512")
        for command in (
            [*flags, "-c", source, "-o", f"{built}.o"],
            ["-shared", "-fopenmp", f"{built}.o", "-o", built, "-lmvec", "-lm"],
        ):
            if subprocess.run([compiler, *command], capture_output=True).returncode:
                raise Unavailable("the C compiler lacks OpenMP or the vector libm")
        function = ctypes.CDLL(str(built)).burr_means
    function.argtypes = [
        ctypes.c_long,
        ctypes.c_int,
        *[np.ctypeslib.ndpointer(float, flags="C")] * 6,
    ]
    return function


def c_burr(x: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The same algorithm in power_law.c."""
    means, constants = np.empty_like(x), np.array([N, ALPHA, KAPPA, LOCATION, SCALE, BELOW, ABOVE])
    _library()(x.size, CORES, constants, NODES, WEIGHTS, x, total, means)
    return means
