"""Studies across real processes: several devices, signals, and a Dask cluster on 127.0.0.1."""

import json
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesrel_jax as br
from bayesrel_jax.cli import app

ROOT = Path(__file__).resolve().parents[2]
SOURCE = """
import jax
import bayesrel_jax as br
from bayesrel_jax import designs, estimators

SHRINK = {"by": 0.9, "kinds": {"a", "b", "c"}}

shrunk = jax.jit(lambda x: x * SHRINK["by"])

class Halvings(estimators.Estimator):
    floor: jax.Array = br.parameter(0.0, default=1.0)

    def __check_init__(self):
        assert SHRINK

    def fit(self, data):
        start, large = (data.times[-1], 0.0), lambda s: s[0] > self.floor
        return jax.lax.while_loop(large, lambda s: (s[0] / 2, s[1] + 1), start)[1]

    def estimate(self, fit, target):
        return br.Estimate.of(shrunk(fit))

study = br.Study(
    br.PowerLaw(0.7, 2.0),
    designs.FailureTruncated(12),
    ["beta"],
    {"mle": estimators.MaximumLikelihood(), "own": Halvings(floor=3.0)},
)
"""
# With so small a chunk a run has many spans, and lasts long enough to be broken.
SLOW = {"replicates": 64_000, "chunk_size": 4}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.py"
    path.write_text(SOURCE)
    return path


@pytest.fixture(scope="module")
def study(file):
    return runpy.run_path(str(file))["study"]


@pytest.fixture(scope="module")
def unbroken(study):
    return br.run(study, **SLOW)


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def test_one_two_and_eight_devices_agree(file, study):
    script = f"""
import json, runpy, jax, bayesrel_jax as br
study, devices = runpy.run_path({str(file)!r})["study"], jax.local_devices()
assert len(devices) == 8
runs = br.run(study, 5003, devices=devices[:2]), br.run(study, 5003, chunk_size=100)
print(json.dumps([run.rows() for run in runs]))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "8", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment)
    expected = pd.DataFrame(br.run(study, 5003).rows())
    for rows in json.loads(output):
        pd.testing.assert_frame_equal(pd.DataFrame(rows), expected, rtol=1e-10, atol=0)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_run_ended_by_a_signal_resumes_in_another_process(file, study, unbroken, tmp_path, name):
    # A shell starts a background job with SIGINT ignored, and Python would inherit that.
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from bayesrel_jax.cli import main; main()"
    )
    options = ["--replicates=64000", "--chunk-size=4", f"--checkpoint={tmp_path}"]
    command = [sys.executable, "-c", script, "study", str(file), *options]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as child:
        try:
            wait_for(lambda: any(tmp_path.glob("*.json")) or child.poll() is not None)
            child.send_signal(getattr(signal, name))
            message = child.communicate(timeout=120)[1]
        finally:
            child.kill()
    if name == "SIGINT":
        assert child.returncode == 130 and "to resume" in message and "Traceback" not in message
    assert br.StudyResult.load(tmp_path).replicates < SLOW["replicates"]
    assert br.run(study, **SLOW, checkpoint=tmp_path).to_dict() == unbroken.to_dict()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.filterwarnings("error:a worker's copy")
def test_a_dask_cluster_agrees_even_when_a_worker_is_killed(file, study, unbroken, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # where the scheduler answers health checks
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path),
        env={"PYTHONPATH": str(ROOT)},
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        options = ["--replicates=64000", "--chunk-size=4", "--json"]
        address = f"--scheduler={cluster.scheduler_address}"
        printed = CliRunner().invoke(app, ["study", str(file), address, *options])
        assert json.loads(printed.stdout) == unbroken.to_dict() and "copy" not in printed.stderr

        victim, folder, at_death = min(client.run(os.getpid).values()), tmp_path / "folder", []

        def kill_midway():
            wait_for(lambda: any(folder.glob("*.json")))
            os.kill(victim, signal.SIGKILL)
            at_death.append(br.StudyResult.load(folder).replicates)

        killer = threading.Thread(target=kill_midway, daemon=True)
        killer.start()
        result = br.run(study, **SLOW, executor=client, checkpoint=folder)
        killer.join()
    assert at_death[0] < SLOW["replicates"]
    assert result.to_dict() == unbroken.to_dict()
