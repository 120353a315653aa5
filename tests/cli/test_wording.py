import re

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from bayesrel_jax.cli import app

STUDY = """
import jax
import bayesrel_jax as br

print("θ is known")
study = br.Study({"μ": 1.0}, lambda key, _: jax.random.normal(key), "μ", {"told θ, é": abs})
"""


def command_lines(command, words=()):
    yield words
    for name, inner in getattr(command, "commands", {}).items():
        yield from command_lines(inner, (*words, name))


@pytest.mark.parametrize("words", list(command_lines(get_command(app))), ids=" ".join)
def test_help_shows_words_and_no_types(words):
    shown = CliRunner(charset="cp1252").invoke(app, [*words, "--help"])
    assert shown.exit_code == 0 and "--help" in shown.stdout
    assert re.findall(r"<[a-z][^>]*>|\{\w+|\[\[", shown.stdout) == []


def test_a_study_spells_out_what_its_output_cannot_carry(tmp_path):
    (file := tmp_path / "study.py").write_text(STUDY, encoding="utf-8")
    shown = CliRunner(charset="cp1252").invoke(app, ["study", str(file), "--replicates=5"])
    assert shown.exit_code == 0
    assert "told theta, é" in shown.stdout and "theta is known" in shown.stderr


def test_so_does_a_fit_that_prints_csv(tmp_path):
    (file := tmp_path / "lives.csv").write_text("time,site\n1,α\n2,α\n4,β\n", encoding="utf-8")
    options = ["--model=exponential", "--by=site", "--no-bayes", "--csv=-"]
    shown = CliRunner(charset="cp1252").invoke(app, ["fit", str(file), *options])
    assert shown.exit_code == 0 and '"alpha"' in shown.stdout and '"beta"' in shown.stdout
