"""Every table at a small replicate count, and the command. One module, to compile each once."""

import dataclasses
import io
import json
import math
import subprocess
import sys

import equinox as eqx
import matplotlib.figure
import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import bayesrel_jax as br
from bayesrel_jax import priors
from bayesrel_jax.cli import app
from bayesrel_jax.papers import catalogue, crow, power_law, presentation
from bayesrel_jax.papers.cells import UNKNOWN
from bayesrel_jax.papers.molinares.weibull import HigginsTsokosSeries
from bayesrel_jax.papers.session import Session
from bayesrel_jax.report import terminal

REPLICATES = 32
NAMES = [entry.name for entry in catalogue.ENTRIES]


@pytest.fixture(scope="module")
def sheets():
    session, done = Session(REPLICATES), {}

    def sheet(name):
        if name not in done:
            done[name] = catalogue.select([name])[0].compute(session)
        return done[name]

    return sheet


def column(sheet, name):
    return [cell for cell in sheet.cells if cell.column == name]


def reproduce(*arguments):
    return CliRunner().invoke(app, ["reproduce", *arguments])


@pytest.mark.parametrize("name", NAMES)
def test_every_cell_is_computed_and_explained(sheets, name):
    cells = sheets(name).cells
    assert cells
    for cell in cells:
        assert math.isfinite(cell.computed.value + (cell.computed.error or 0)), cell
        assert cell.computed.replicates in (None, REPLICATES)
        assert cell.computed.failed == 0 or "Wheeler" in cell.column, cell
        if cell.computed.replicates is None and cell.verdict != "agrees":
            assert cell.reason not in (None, UNKNOWN), cell


# Of each table that simulates nothing, how many printed cells agree and how many differ.
DETERMINISTIC = {
    "molinares-2.1": (13, 12),
    "molinares-2.4": (9, 1),
    "molinares-3.2": (39, 0),
    "molinares-crow": (5, 4),
    "camara-tsokos-2": (1, 11),
    "camara-tsokos-3": (33, 32),
    "camara-tsokos-4": (2, 10),
    "camara-tsokos-5": (1, 11),
    "camara-tsokos-6": (22, 33),
    "camara-tsokos-7": (1, 11),
    "alenezi-tsokos-crow": (3, 4),
    "pardo-morales-quesada-1": (38, 2),
    "pardo-morales-quesada-2": (31, 9),
    "berger-sun-2": (12, 0),
    "berger-sun-quantiles": (4, 4),
    "berger-sun-type2": (0, 2),
}


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_deterministic_verdicts(sheets, name):
    verdicts = [cell.verdict for cell in sheets(name).cells if cell.text]
    assert (verdicts.count("agrees"), verdicts.count("differs")) == DETERMINISTIC[name]


# Where a paper's digits are wrong, those that SciPy or mpmath gives.
@pytest.mark.parametrize(
    ("name", "row", "heading", "digits"),
    [
        ("molinares-2.1", "0.4", "general uniform", "0.981548"),
        ("molinares-2.1", "3.6", "general uniform", "0.846575"),
        ("molinares-2.1", "0.4", "exponential", "0.983507"),
        ("molinares-2.1", "2.8", "Jeffreys", "0.889394"),
        ("molinares-crow", "Bayes β", "estimate", "0.50100"),
        ("alenezi-tsokos-crow", "Bayes β", "estimate", "0.50100"),
        ("camara-tsokos-2", "scale", "squared error", "1.12239"),
        ("camara-tsokos-2", "scale", "Higgins-Tsokos", "1.12235"),
        ("camara-tsokos-2", "scale", "Harris", "0.98103"),
        ("camara-tsokos-2", "scale", "logarithmic", "1.12136"),
        ("camara-tsokos-5", "scale", "squared error", "1.02774"),
        ("pardo-morales-quesada-1", "3.35460", "at t", "0.004067"),
        ("pardo-morales-quesada-2", "0.38806", "at t", "0.72364"),
        ("pardo-morales-quesada-2", "0.53135", "at t", "0.46415"),
        ("pardo-morales-quesada-2", "3.35460", "at t", "0.004296"),
        ("berger-sun-2", "covariance", "posterior", "-75822.65"),
        ("berger-sun-quantiles", "b1", "solving (18) exactly", "752.174"),
        ("berger-sun-quantiles", "a2", "solving (18) exactly", "3.03472"),
        ("berger-sun-type2", "β1", "moments held, by (20)", "0.8331"),
        ("berger-sun-type2", "β2", "moments held exactly", "0.9798"),
        ("berger-sun-type2", "β2", "a and b held", "2.009252"),
    ],
)
def test_deterministic_values(sheets, name, row, heading, digits):
    (cell,) = (cell for cell in column(sheets(name), heading) if cell.row == row)
    assert f"{cell.computed.value:.{len(digits.partition('.')[2])}f}" == digits


def test_integrated_squared_errors_match_their_closed_forms(sheets):
    for name, power, unit in (("2", 0.5, math.sqrt(math.pi) / 2), ("5", 1.0, 1.0)):
        scale, imse, _ = (
            c.computed.value for c in column(sheets(f"camara-tsokos-{name}"), "Harris")
        )
        exact = unit * ((scale / 2) ** power + 0.5**power - 2 * (scale / (1 + scale)) ** power)
        assert imse == pytest.approx(exact, rel=1e-8)


def test_padded_designs_give_the_exact_means(sheets):
    """E β̂ = n β / (n - 2); and under a Jeffreys prior, E R(t) is a gamma expectation."""
    scores = [
        (cell.computed.value - int(cell.row) * 0.7054 / (int(cell.row) - 2)) / cell.computed.error
        for cell in column(sheets("alenezi-tsokos-9"), "MLE")
    ]
    for name, n in (("molinares-2.7", 10), ("molinares-2.8", 50)):
        found = column(sheets(name), "squared error")[-1].computed
        exact = stats.gamma(n, scale=27.03).expect(lambda s, n=n: (s / (s + 3.6**2)) ** n)
        scores.append((found.value - exact) / found.error)
    assert np.abs(scores).max() < 4


def test_the_series_for_higgins_tsokos_matches_direct_integration():
    series = HigginsTsokosSeries(br.WeibullTheta.with_priors(shape=1.0, theta=priors.Jeffreys()))
    fit = series.fit(br.Lifetimes([23.0] * 10))
    found = eqx.filter_jit(series.estimate)(fit, br.Curve("reliability", [20.0]))
    rate = stats.gamma(10, scale=1 / 230)
    up, down = (rate.expect(lambda x, s=s: np.exp(s * np.exp(-20 * x)), ub=1) for s in (1, -1))
    assert found == pytest.approx([math.log(up / down) / 2], rel=1e-8)


def test_estimates_near_one_differ_and_plausible_samples_do_not(sheets):
    assert column(sheets("molinares-2.15"), "squared error")[-1].verdict == "differs"
    assert column(sheets("molinares-2.6"), "squared error")[-1].verdict == "not-comparable"


def test_knowing_theta_explains_the_gap(sheets):
    mse = {cell.column: cell.computed.value for cell in sheets("alenezi-tsokos-10").cells[-8:]}
    told = max(mse["Bayes"], mse[power_law.TOLD])
    assert 5 * told < min(mse["MLE"], mse[power_law.NOT_TOLD])


def test_relative_efficiency_at_the_printed_means_is_the_printed_one():
    bayes, mle = (
        power_law._squared_distance(*x) for x in ((0.696467, 1.58115), (0.743982, 2.73107))
    )
    assert bayes / mle == pytest.approx(0.0761919, abs=1e-7)


def test_the_burr_prior_is_the_fitted_one():
    fitted = priors.fit(priors.Burr, br.running_mles(br.Events(crow.TIMES))).prior
    for name in ("alpha", "kappa", "location", "scale"):
        assert getattr(power_law.BURR, name) == pytest.approx(getattr(fitted, name), rel=3e-5)


def test_a_broken_estimator_changes_the_verdict(sheets, monkeypatch):
    (entry,) = catalogue.select(["alenezi-tsokos-2"])
    assert {cell.verdict for cell in column(sheets(entry.name), "Bayes")} == {"agrees"}
    wrong = dataclasses.replace(power_law.BURR, location=0.55)
    monkeypatch.setattr(power_law, "_prior", lambda name: wrong)
    broken = entry.compute(Session(2000))
    assert {cell.verdict for cell in column(broken, "Bayes")} == {"differs"}
    assert {cell.verdict for cell in column(broken, "MLE")} == {"agrees"}


def test_every_figure_draws_finite_curves(sheets):
    figures = [figure for name in NAMES for figure in sheets(name).figures]
    assert len(figures) > 25
    for figure in figures:
        ax = matplotlib.figure.Figure().add_subplot()
        figure.draw(ax)
        assert np.isfinite(ax.lines[0].get_ydata()).all(), figure.caption


def test_cells_have_distinct_names(sheets):
    records = presentation.records([(entry, sheets(entry.name)) for entry in catalogue.ENTRIES])
    assert len({(r["paper"], r["table"], r["cell"]) for r in records}) == len(records)


def test_main_command_agrees_with_theory_and_follows_its_seed():
    first, again, other = (
        json.loads(reproduce("molinares-3.3", "--json", "--replicates=20000", seed).stdout)
        for seed in ("--seed=1", "--seed=1", "--seed=2")
    )
    assert first == again != other
    assert [record["printed"] for record in first[:3]] == [0.00072, 0.013492, None]
    assert [record["verdict"] for record in first[:3]] == ["differs", "differs", "not-comparable"]
    burr = power_law.BURR
    square = stats.burr12(burr.alpha, burr.kappa, burr.location, burr.scale).moment(2)
    mle = first[1]
    assert mle["cell"] == "θ = 0.5, MLE"
    assert abs(mle["computed"] - square * (1600 / 1406 - 80 / 38 + 1)) < 4 * mle["standard_error"]
    assert (mle["failed"], mle["heavy_tail"], len(mle["inferred"])) == (0, True, 1)


def test_main_table_fits_80_columns_and_warns_of_nothing():
    (entry,) = catalogue.select(["molinares-3.3"])
    text = io.StringIO()
    terminal.show(presentation.document([(entry, entry.compute(Session()))], 0), text, width=80)
    assert text.getvalue().count("computed  ") == 3
    assert "500,000 replicates a cell; 0 failed" in text.getvalue()
    assert "Warning" not in text.getvalue()


def test_text_and_report(tmp_path):
    page = tmp_path / "papers.html"
    result = reproduce("molinares-3.3", "molinares-3.2", "--replicates=64", "--report", str(page))
    assert result.exit_code == 0
    for text in (
        "0.013492",
        "MLE told θ",
        "0 failed",
        "tail index",
        "Inferred",
        "Fewer replicates",
    ):
        assert text in result.stdout
        assert text in page.read_text(encoding="utf-8")
    assert page.read_text(encoding="utf-8").count("<figure>") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["molinaris-3.3"], "Did you mean molinares-3.3?"),
        (["berger"], "Did you mean berger-sun?"),
        (["--replicates", "0"], "replicates"),
        (["--seed", "-1"], "seed"),
        (["--report", "no/such/folder.html"], "cannot write"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    result = reproduce(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_name_stands_for_its_tables_once():
    chosen = catalogue.select(["berger-sun-type2", "Berger-Sun"])
    assert [entry.table for entry in chosen] == ["type2", "2", "quantiles"]
    assert [entry["name"] for entry in json.loads(reproduce("--list", "--json").stdout)] == NAMES


def test_listing_does_not_load_jax():
    code = (
        "import sys; from bayesrel_jax.cli import app; "
        "app(['reproduce', '--list'], standalone_mode=False); sys.exit('jax' in sys.modules)"
    )
    listed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert all(name.encode() in listed.stdout for name in NAMES)
