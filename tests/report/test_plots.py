import io

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import estimators, plots, priors
from bayesrel_jax.designs.process import FailureTruncated

EVENTS = br.Events([1.0, 4.0, 9.0], end=16.0)
PROCESS = br.PowerLaw(0.5, 4.0)
LIVES = br.Lifetimes([1.0, 2.0, 3.0, 4.0], [1, 0, 1, 1])
RATE = stats.gamma(3.0, scale=0.1)


class GammaRate(br.Posterior):
    """The posterior of an exponential rate in closed form, so that these tests compile little."""

    status: int = 0

    @property
    def log_evidence(self):
        return jnp.nan

    def _expect(self, target, expectation):
        if hasattr(expectation, "bound"):
            value = RATE.cdf(expectation.bound)
        elif isinstance(target, str):
            value = RATE.ppf(expectation.probability)
        else:
            value = np.exp(-RATE.isf(expectation.probability) * target.at)
        return br.Estimate(np.where(self.status, np.nan, value), 0.0, np.int32(self.status))


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_duane(ax):
    assert plots.duane(EVENTS, PROCESS, ax=ax) is ax
    marks, fit = ax.lines
    np.testing.assert_allclose(marks.get_xydata(), [[1, 1], [4, 2], [9, 3]])
    np.testing.assert_allclose(fit.get_ydata(), 2 * np.sqrt(fit.get_xdata()))
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_a_second_fit_does_not_redraw_the_data(ax):
    plots.intensity(EVENTS, PROCESS, ax=ax)
    plots.intensity(EVENTS, br.PowerLaw(1.0, 4.0), ax=ax, label="flat")
    assert [line.get_label() for line in ax.lines] == ["Observed", "Model", "flat"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 3 / 16)
    np.testing.assert_allclose(ax.lines[2].get_ydata(), 0.25)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (br.Fleet.from_rows([5, 1], [0, 1], [8, 2]), [[0, 0], [1, 0.5], [5, 1.5], [8, 1.5]]),
        (br.GroupedEvents([0, 0], [2, 4], [6, 4]), [[2, 4], [4, 6]]),
        (br.GroupedEvents([0, 3], [2, 4], [6, 4]), [[2, 6], [3, np.nan], [4, np.nan]]),
        (br.Events([], 3.0, count=0), [[0, 0], [3, 0]]),
    ],
)
def test_the_mean_cumulative_count(ax, data, expected):
    plots.cumulative_failures(data, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)
    assert ("not observed" in ax.get_title("left")) == np.isnan(expected).any()


def test_many_marks_are_thinned(ax):
    plots.duane(br.Events(np.arange(1.0, 100_001)), ax=ax)
    x = ax.lines[0].get_xdata()
    assert x.size <= 1000
    assert (x[0], x[1], x[-1]) == (1, 2, 100_000)


def test_reliability_has_a_band_over_the_empirical_curve(ax):
    plots.reliability(LIVES, GammaRate(), ax=ax, level=0.8)
    steps, median = ax.lines
    np.testing.assert_allclose(steps.get_ydata(), [1, 0.75, 0.375, 0, 0])
    np.testing.assert_allclose(median.get_ydata(), np.exp(-RATE.median() * median.get_xdata()))
    band = ax.collections[0].get_paths()[0].vertices
    at_end = np.unique(band[band[:, 0] == 4, 1])
    np.testing.assert_allclose(at_end, np.exp(-4 * RATE.ppf([0.9, 0.1])))


def test_the_empirical_hazard_allows_for_counts_and_late_entry(ax):
    plots.hazard(br.Lifetimes([2, 5], [1, 0], counts=[2, 3], entry=[0, 1]), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 2 / (2 * 2 + 3 * 4))


@pytest.mark.parametrize(
    ("paper", "model"), [("weibull", br.Weibull(2.0, 3.0)), ("lognormal", br.LogNormal(1.0, 0.5))]
)
def test_a_family_is_straight_on_its_own_paper(ax, paper, model):
    plots.probability(LIVES, model, paper=paper, ax=ax)
    marks, fit = ax.lines
    np.testing.assert_allclose(marks.get_ydata(), [0.125, 0.4375, 0.8125])
    dx, dy = np.diff(ax.transData.transform(fit.get_xydata()), axis=0).T
    np.testing.assert_allclose(dy / dx, dy[0] / dx[0], rtol=1e-6)


def test_what_is_missing_is_said(ax):
    lives = br.Lifetimes([0.0, 2.0], upper=[1.0, 3.0])
    plots.probability(lives, GammaRate(br.Status.IMPROPER_POSTERIOR), ax=ax)
    assert "only by interval" in ax.get_title("left")
    assert "improper" in ax.get_title("left")


def test_text_is_never_mathtext(ax):
    plots.intensity(EVENTS, PROCESS, ax=ax, label=r"_$\oops$", unit=r"\$ or $\oops$")
    image = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(image, format="svg")
    assert r"_$\oops$</text>" in image.getvalue()
    assert r"Age (\$ or $\oops$)</text>" in image.getvalue()


def test_prior_against_posterior(ax):
    model = br.PowerLaw.with_priors(beta=priors.Exponential(2.0), theta=1.0)
    plots.prior_posterior(model, GammaRate(), ax=ax)
    prior, posterior = ax.lines
    x = prior.get_xdata()
    np.testing.assert_allclose(prior.get_ydata(), stats.expon.pdf(x, scale=2.0))
    np.testing.assert_allclose(posterior.get_ydata(), RATE.pdf(x), atol=0.01 * RATE.pdf(0.2))
    shaded = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert (shaded.min(), shaded.max()) == pytest.approx(RATE.interval(0.95))


def test_a_measure_against_n(ax):
    def study(n):
        mle = {"mle": estimators.MaximumLikelihood()}
        design = FailureTruncated(n=n)
        return br.Study(truth=PROCESS, design=design, targets=["beta"], estimators=mle)

    result = br.run(br.Study.grid(study, n=[40, 10]), replicates=200, seed=0)
    plots.measure(result, ax=ax)
    for n, bar in zip([10, 40], ax.collections[0].get_segments(), strict=True):
        row = result.select(n=n)["mle", "beta"]
        ends = [[n, row.mse + side * 2 * row.mse_mcse] for side in (-1, 1)]
        np.testing.assert_allclose(bar, ends)
    with pytest.raises(ValueError, match="no measure 'imse'"):
        plots.measure(result, "imse", ax=ax)
    with pytest.raises(ValueError, match="no label 'size'; they have n"):
        plots.measure(result, against="size", ax=ax)
