import importlib

import numpy as np
import pytest

import bayesrel_jax as br
from benchmarks import _power_law, harness, johnson_sb_study, startup, user_model

NAMES = sorted(path.stem for path in (harness.ROOT / "benchmarks").glob("[a-z]*.py"))


@pytest.mark.parametrize("name", NAMES)
def test_every_benchmark_imports(name):
    module = importlib.import_module(f"benchmarks.{name}")
    assert module is harness or callable(module.workloads)


@pytest.mark.parametrize(
    ("scenario", "estimate"),
    [
        (user_model.scenario, user_model.on_fixed_grid),
        (user_model.scenario, user_model.by_rule_for_each),
        (johnson_sb_study.scenario, johnson_sb_study.in_numpy),
        (lambda checked: _power_law.scenario(["Burr"], checked), _power_law.numpy_table),
        (lambda checked: _power_law.scenario(["Burr"], checked), _power_law.numpy_burr),
    ],
)
def test_a_peer_with_one_unknown_agrees_with_quadrature(scenario, estimate):
    study = scenario(5)
    columns = study.draw(np.random.default_rng(0), study.checked)
    exact = [study.exact(*row) for row in zip(*columns, strict=True)]
    np.testing.assert_allclose(estimate(*columns).ravel(), np.ravel(exact), rtol=1e-6)


@pytest.mark.parametrize("model", ["weibull", "lognormal", "gamma"])
def test_the_start_up_files_are_censored(model, tmp_path):
    startup.write_life_test(tmp_path / "lives.csv", model, 40)
    failed = np.asarray(br.read_lifetimes(tmp_path / "lives.csv").failed)
    assert failed.shape == (40,) and 0 < failed.sum() < 40
