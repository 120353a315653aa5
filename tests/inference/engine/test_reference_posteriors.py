"""Posteriors computed apart from the package, by dense rules on SciPy's densities, to 1e-10."""

import json
from pathlib import Path

import numpy as np
import pytest

import bayesrel_jax as br
from bayesrel_jax import losses, priors

CASES = json.loads(Path(__file__).with_name("posteriors.json").read_text())


def build(namespace, key, description, skip=()):
    options = {k: v for k, v in description.items() if k not in (key, *skip)}
    return getattr(namespace, description[key])(**options)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_estimates_match_the_reference(case):
    parameters = {
        name: build(priors, "prior", value) if isinstance(value, dict) else value
        for name, value in case["params"].items()
    }
    model = getattr(br, case["model"]).with_priors(**parameters)
    data = (br.Events if case["model"] == "PowerLaw" else br.Lifetimes)(**case["data"])
    post = br.posterior(model, data)
    for expected in case["expect"]:
        loss = build(losses, "loss", expected, skip=("target", "value"))
        target = expected["target"]
        if isinstance(target, dict):
            target = br.Curve("reliability", target["reliability"])
        estimate = post.estimate(target, loss)
        if expected["value"] is None:
            assert estimate.status == br.Status.DOES_NOT_EXIST
            assert np.isnan(estimate.value)
        else:
            assert estimate.ok, (expected, estimate.message)
            assert float(estimate) == pytest.approx(expected["value"], rel=1e-10), expected
