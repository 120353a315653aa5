"""Findings as a document, for the terminal and for the web page."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesrel_jax.answers.expressions import describe
from bayesrel_jax.answers.findings import Answer, Findings, label
from bayesrel_jax.losses import AbsoluteError, SquaredError
from bayesrel_jax.numerics.status import Status
from bayesrel_jax.report.document import (
    Block,
    Caution,
    Document,
    Facts,
    Paragraph,
    Section,
    Table,
    cell_text,
)

_FORECASTS = ("next_failure", "future_failures", "time_to_mtbf")
_SUMMARY = {
    "log_likelihood": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "probability_of_growth": "Probability that beta < 1",
    "adjusted_theta": "Adjusted theta",
    "log_evidence": "Log evidence",
}
_LOSSES = {SquaredError: " (the posterior mean)", AbsoluteError: " (the posterior median)"}
_WORDS = {Status.OUTSIDE_DOMAIN: "outside domain", Status.NO_FINITE_MLE: "no finite MLE"}


def status_words(status: Status) -> str:
    """A status in two or three words."""
    return _WORDS.get(status, status.name.replace("_", " ").lower())


def explain(statuses: Any) -> str:
    """What each failed status among these means, once."""
    failed = dict.fromkeys(Status(status) for status in statuses if status)
    return " ".join(f"[{status_words(status)}] {status.message}" for status in failed)


def _cell(value: float, status: Status | None = None) -> Any:
    if math.isnan(value):
        return status_words(status) if status else None
    return value


def opening(found: Findings) -> list[Section]:
    """How the data were read, what was assumed, and what the reader must know first."""
    request, lines = found.request, found.account.lines()
    if found.account.format == "memory":
        lines = [line for line in lines if line[0] == "Data"]
    lines = [line for line in lines if line[0] != "Warning"]
    lines.append(("Model", request.model))
    for name, value in found.known.items():
        lines.append(("Known", f"{name} = {', '.join(f'{x:.10g}' for x in np.ravel(value))}"))
    for name, prior in found.priors.items():
        lines.append(
            ("Prior", f"{name} ~ {prior}{'' if name in request.priors else ', by default'}")
        )
    lines += [("Held", f"{name}, at its {how} estimate") for name, how in found.held.items()]
    if found.priors:
        meaning = _LOSSES.get(type(request.loss), "")
        lines.append(("Loss", describe(request.loss) + meaning))
    blocks: list[Block] = [Facts(lines), *map(Caution, found.account.warnings + found.warnings)]
    return [Section("How the data were read", blocks)]


def document(found: Findings) -> Document:
    """The whole report."""
    estimates = [a for a in found.answers if a.quantity not in _FORECASTS]
    forecasts = [a for a in found.answers if a.quantity in _FORECASTS]
    parts = {
        "Maximum likelihood": _likelihood(found, estimates),
        "Bayes": _bayes(found, estimates),
        "Trend and fit": _tests(found),
        "Forecasts": _forecasts(found, forecasts),
        "Models compared": _comparison(found),
        "Sensitivity": _sensitivity(found),
        "Notes": map(Paragraph, found.notes),
        "Plots": found.figures,
    }
    sections = [Section(title, list(blocks)) for title, blocks in parts.items()]
    return Document(title(found), [*opening(found), *(s for s in sections if s.blocks)])


def title(found: Findings) -> str:
    """The report's heading."""
    return f"{found.request.model} fit: {found.account.place}"


def _name(answer: Answer) -> str:
    return label(answer.quantity, answer.at, answer.cause)


def _ends(found: Findings) -> list[str]:
    return [f"{100 * found.request.level:g}% {end}" for end in ("lower", "upper")]


def _table(columns: list[str], rows: list[list[Any]], note: str = "", keys: int = 1) -> Table:
    """A table without the columns that are wholly blank."""
    kept = [i for i in range(len(columns)) if any(row[i] is not None for row in rows)]
    cells = [[row[i] for i in kept] for row in rows]
    return Table([columns[i] for i in kept], cells, note=note.strip(), keys=keys, digits=7)


def _summary(found: Findings, *names: str) -> Iterator[Block]:
    values = {name: found.summary.get(name, math.nan) for name in names}
    if pairs := [
        (_SUMMARY[name], _figure(name, x)) for name, x in values.items() if not math.isnan(x)
    ]:
        yield Facts(pairs)


def _figure(name: str, value: float) -> str:
    if name == "probability_of_growth" and not 1e-6 <= value <= 1 - 1e-6:
        return "< 0.000001" if value < 0.5 else "> 0.999999"
    return cell_text(value, 8 if name == "log_likelihood" else 6)


def _likelihood(found: Findings, answers: list[Answer]) -> Iterator[Block]:
    statuses = {a.mle_status for a in answers}
    if Status.OK not in statuses:
        yield Paragraph(explain(statuses))
        return
    rows = [
        [
            _name(a),
            _cell(a.mle, a.mle_status),
            *map(_cell, (a.standard_error, a.confidence_lower, a.confidence_upper)),
            a.confidence_method,
        ]
        for a in answers
    ]
    columns = ["quantity", "estimate", "std error", *_ends(found), "bounds"]
    yield _table(columns, rows, explain(a.mle_status for a in answers))
    yield from _summary(found, "log_likelihood", "aic", "bic")


def _bayes(found: Findings, answers: list[Answer]) -> Iterator[Block]:
    if not any(Status.OK in (a.bayes_status, a.credible_status) for a in answers):
        if reasons := explain(a.bayes_status for a in answers):
            yield Paragraph(reasons)
        return
    rows = [
        [_name(a), _cell(a.bayes, a.bayes_status), _cell(a.posterior_sd), *_quantiles(a)]
        for a in answers
        if a.bayes_status is not None
    ]
    if isinstance(found.request.loss, AbsoluteError):
        rows = [[name, None, sd, median, *ends] for name, median, sd, _, *ends in rows]
    note = explain(status for a in answers for status in (a.bayes_status, a.credible_status))
    yield _table(["quantity", "estimate", "posterior sd", "median", *_ends(found)], rows, note)
    yield from _summary(found, "probability_of_growth", "adjusted_theta", "log_evidence")


def _quantiles(a: Answer) -> list[Any]:
    return [_cell(x, a.credible_status) for x in (a.median, a.credible_lower, a.credible_upper)]


def _tests(found: Findings) -> Iterator[Block]:
    rows = [
        [
            test["name"],
            test["null"],
            "too few data" if test["status"] else test["statistic"],
            None if test["status"] else cell_text(test["p_value"], 5),
            _cell(test["critical_value"] or math.nan),
        ]
        for test in found.tests
    ]
    if rows:
        yield _table(["test", "hypothesis", "statistic", "p-value", "critical value"], rows)
    if found.verdict:
        yield Paragraph(found.verdict)


def _forecasts(found: Findings, answers: list[Answer]) -> Iterator[Block]:
    rows = [
        [_name(a), _cell(a.mle, a.mle_status), _cell(a.bayes, a.bayes_status), *_quantiles(a)]
        for a in answers
    ]
    statuses = [s for a in answers for s in (a.mle_status, a.bayes_status, a.credible_status)]
    rows = [["never" if cell == "undefined" else cell for cell in row] for row in rows]
    note = "Times count from the end of the test, and assume that the trend goes on. "
    note += explain(status for status in statuses if status != Status.UNDEFINED)
    if rows:
        yield _table(["forecast", "at the MLE", "mean", "median", *_ends(found)], rows, note)


def _comparison(found: Findings) -> Iterator[Block]:
    keys = ("aic", "delta_aic", "weight", "bic")
    rows = [
        [row["model"], _cell(row["log_likelihood"], row["status"]), *(_cell(row[k]) for k in keys)]
        for row in found.comparison
    ]
    note = "The best by AIC comes first. A gap under about 2 does not tell models apart. "
    note += explain(row["status"] for row in found.comparison)
    if rows:
        yield _table(["model", "log-likelihood", "AIC", "AIC gap", "weight", "BIC"], rows, note)


def _sensitivity(found: Findings) -> Iterator[Block]:
    """A row for each quantity and prior, and a column for each loss."""
    if not found.sensitivity:
        return
    priors: dict[str, int] = {}
    rows: dict[tuple[str, int], dict[str, Any]] = {}
    for cell in found.sensitivity:
        text = "; ".join(f"{name} ~ {prior}" for name, prior in cell["priors"].items())
        number = priors.setdefault(text, len(priors) + 1)
        row = rows.setdefault((label(cell["quantity"], cell["at"], cell["cause"]), number), {})
        row[cell["loss"]] = _cell(cell["estimate"], cell["status"])
    yield Facts([(f"Prior {number}", text) for text, number in priors.items()])
    columns = ["quantity", "prior", *next(iter(rows.values()))]
    cells = [[*key, *row.values()] for key, row in rows.items()]
    yield _table(columns, cells, explain(cell["status"] for cell in found.sensitivity), keys=2)
