"""`bayesrel study` and `bayesrel devices`."""

import json
from pathlib import Path

import jax
import pytest
from typer.testing import CliRunner

import bayesrel_jax as br
from bayesrel_jax.cli import app

EXAMPLES = Path(__file__).resolve().parents[2] / "scripts" / "examples"
SOURCE = """
import jax
import bayesrel_jax as br
from neighbour_of_a_study import CENTRE
print("chatter")
study = br.Study({"x": CENTRE}, lambda key, t: t["x"] + jax.random.normal(key), "x", {"e": abs})
replicates, seed = 300, 4
"""


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture
def file(tmp_path):
    (tmp_path / "neighbour_of_a_study.py").write_text("CENTRE = 10.0")
    (tmp_path / "study.py").write_text(SOURCE)
    return tmp_path / "study.py"


def test_json_stands_alone_and_a_saved_result_extends(file, tmp_path):
    saved, table = tmp_path / "result.json", tmp_path / "table.csv"
    first = invoke("study", file, "--json", "--save", saved, "--csv", table, "--keep")
    document = json.loads(first.stdout)
    assert (document["replicates"], document["seed"]) == (300, 4) and "chatter" in first.stderr
    assert br.StudyResult.load(saved).to_dict() == document
    assert repr(document["rows"][0]["mse"]) in table.read_text()
    more = invoke("study", file, "--extend", saved, "--replicates=2000", "--until-mcse=bias=1e-3")
    assert more.stdout.startswith("2,000 replicates, seed 4") and "Warning: the cap" in more.stderr


def test_the_example_with_no_built_in_model_runs():
    printed = invoke("study", EXAMPLES / "own_study.py", "--json")
    mean, median = json.loads(printed.stdout)["rows"]
    assert abs(mean["mse"] - 2 * 2.0**2 / 15) < 4 * mean["mse_mcse"] and median["mse"] < mean["mse"]


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ("x = 1", [], "must set the variable `study`"),
        ("study = 3", [], "expected a Study"),
        ("study = (", [], "SyntaxError"),
        ("\nstudy = missing", [], "line 2: NameError"),
        ("import bayesrel_jax as br\nbr.PowerLaw(-1, 1)", [], "line 2: PowerLaw: beta is -1.0"),
        (SOURCE, ["--replicates", "0"], "replicates is 0"),
        (SOURCE, ["--until-mcse", "mse"], "MEASURE=ERROR"),
        (SOURCE, ["--csv", "no/such/folder.csv"], "cannot write"),
        (SOURCE, ["--extend", "absent.json"], "absent.json"),
        (SOURCE, ["--device", "abacus"], "one of cpu"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(file, source, options, words):
    file.write_text(source)
    printed = invoke("study", file, *options)
    assert (printed.exit_code, printed.stdout) == (2, "") and words in printed.stderr


def test_an_output_cannot_overwrite_the_study(file):
    assert invoke("study", file, "--csv", file).exit_code == 2 and file.read_text() == SOURCE


def test_a_table_cannot_overwrite_the_result_that_is_extended(file, tmp_path):
    (saved := tmp_path / "result.json").write_text("hours of work")
    printed = invoke("study", file, "--extend", saved, "--csv", saved)
    assert printed.exit_code == 2 and "cannot write" in printed.stderr


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine with no accelerator")
def test_devices_lists_what_jax_sees_and_fails_on_what_it_does_not():
    assert "cpu:0" in (text := invoke("devices").stdout) and ".[cuda]" in text
    assert (
        len(json.loads(invoke("devices", "--json").stdout)["devices"]) == jax.local_device_count()
    )
    absent = invoke("devices", "--device", "gpu")
    assert absent.exit_code == 2 and "no gpu device" in absent.stderr
