import numpy as np
import pytest
from scipy import stats

from benchmarks import harness
from benchmarks._two_parameter import ours, peer, plan, reference

SCIPY = {
    "log-logistic": lambda a, b: stats.fisk(a, scale=b),
    "burr": stats.burr12,
    "exponentiated-exponential": lambda a, b: stats.exponweib(b, 1, scale=1 / a),
}


@pytest.mark.parametrize("design", plan.CELLS)
@pytest.mark.parametrize("family", plan.CASES)
def test_the_peers_agree_with_the_reference(family, design):
    for cell in (plan.CELLS[design][0], plan.CELLS[design][-2]):
        data = peer.simulate(family, cell, 2, np.random.default_rng(7))
        exact = reference.answers(family, data)
        for way, tolerance in (("tabulated", 1e-4), ("weighted", 0.1)):
            found = peer.Estimator(family, cell, way)(data)
            np.testing.assert_allclose(found.estimates, exact.estimates, rtol=1e-6)
            np.testing.assert_allclose(found.ends[:, 0], exact.ends[:, 0], rtol=1e-4)
            np.testing.assert_allclose(found.ends[:, 1], exact.ends[:, 1], rtol=tolerance)


@pytest.mark.parametrize("family", plan.CASES)
def test_every_side_means_the_same_family(family):
    truth, ages = plan.CASES[family].truth, np.array([0.1, 0.7, 2.0])
    expected = reference.LOG_SURVIVAL[family](*truth, ages)
    np.testing.assert_allclose(ours.FAMILIES[family](*truth).log_survival(ages), expected)
    if family in SCIPY:
        np.testing.assert_allclose(SCIPY[family](*truth).logsf(ages), expected)


@pytest.mark.parametrize("design", plan.CELLS)
@pytest.mark.parametrize("family", plan.CASES)
def test_the_peer_simulates_the_family_under_its_design(family, design):
    count, cell = 4_000, plan.CELLS[design][2]
    data = peer.simulate(family, cell, count, np.random.default_rng(0))
    units = data.failed + data.removed
    assert np.all(units.sum(axis=1) == cell.n)
    # Under any of these designs, the failures less the total hazard borne have a mean of zero.
    hazards = -reference.LOG_SURVIVAL[family](*plan.CASES[family].truth, data.times)
    excess = (data.failed - units * hazards).sum(axis=1)
    assert abs(excess.mean()) < 4 * stats.sem(excess)


@pytest.mark.parametrize("design", plan.CELLS)
def test_the_peers_intervals_cover(design):
    (measures,) = peer.run("chen", plan.CELLS[design][-1:], 2_000, "weighted")
    np.testing.assert_allclose(measures["coverage"], plan.LEVEL, atol=0.025)


@pytest.mark.parametrize("design", plan.CELLS)
def test_our_data_sets_reach_the_peer_whole(design):
    cells = plan.CELLS[design]
    assert len(set(cells)) == 12
    data = ours.first_samples(ours.studies("chen", cells[:1])[0], 2)
    assert np.all((data.failed + data.removed).sum(axis=1) == cells[0].n)
    assert set(data.failed.flat) == {0, 1}


def test_the_peers_cold_start_imports_numpy_alone():
    program = f"import sys, {peer.__name__}; print({{'jax', 'scipy'}} & set(sys.modules))"
    assert harness.run_cold(["-c", program]).strip() == "set()"
