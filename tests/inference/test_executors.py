"""Runs in other processes: several devices, a real Dask cluster, a process pool and Ctrl-C."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from support import censored_weibull

import jaxhaz as jh

PRELUDE = """
import os, sys, threading, time
import numpy as np
import jaxhaz as jh

@jh.cumulative_hazard(rate=jh.positive)
def in_main(t, rate):
    return rate * t

TIME = np.random.default_rng(0).exponential(2, 100)

if __name__ == "__main__":
    fit = jh.fit(in_main, TIME)
"""


def script(tmp_path, body):
    (tmp_path / "job.py").write_text(PRELUDE + textwrap.indent(textwrap.dedent(body), "    "))
    return [sys.executable, str(tmp_path / "job.py")]


def run(command, **environment):
    result = subprocess.run(command, capture_output=True, text=True, timeout=280, env={**os.environ, **environment})
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


@pytest.mark.slow
def test_replicates_are_spread_over_every_device(tmp_path):
    body = """
    from jaxhaz.simulation import batches
    solve, used = batches.compiled_refit, set()
    def spy(*args):
        result = solve(*args)
        used.update(result.theta.devices())
        return result
    batches.compiled_refit = spy
    np.save(sys.argv[1], fit.bootstrap(2000, seed=1).params["rate"])
    print(len(used))
    """
    assert run([*script(tmp_path, body), tmp_path / "out.npy"], JAX_NUM_CPU_DEVICES="3") == "3"
    here = jh.fit("exponential", np.random.default_rng(0).exponential(2, 100)).bootstrap(2000, seed=1)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), here.params["rate"], rtol=1e-9)


@pytest.mark.slow
def test_a_study_uses_every_device_and_any_job_keeps_to_one_that_is_chosen(tmp_path):
    body = """
    import jax
    from jaxhaz._numerics import cost_model, kernels
    jitted, used = kernels._jitted, set()
    def spy(*key):
        def call(*args):
            result = jitted(*key)(*args)
            used.update(d.id for x in jax.tree.leaves(result) if not kernels.is_traced(x) for d in x.devices())
            return result
        return call
    kernels._jitted, cost_model.repays = spy, lambda *_: True
    def study():
        used.clear()
        return jh.simulation_study(fit.distribution, [10, 20, 30], 2000, seed=0).to_frame().bias.values
    everywhere = study()
    print(sorted(used), end="")
    with jax.default_device(jax.devices()[2]):
        np.testing.assert_array_equal(study(), everywhere)
        fit.bootstrap(2000, seed=1), fit.bootstrap(2000, seed=1, kind="cases")
    print(sorted(used))
    """
    assert run(script(tmp_path, body), JAX_NUM_CPU_DEVICES="3") == "[0, 1, 2][2]"


@pytest.mark.slow
def test_a_dask_cluster_gives_the_local_results_even_when_a_worker_is_killed(tmp_path):
    body = """
    from distributed import Client, LocalCluster
    from jaxhaz.cli.main import main
    local = fit.bootstrap(200_000, seed=1).params["rate"]
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as cluster, Client(cluster) as client:
        killed = []
        def kill_a_busy_worker():
            while not (busy := [address for address, tasks in client.processing().items() if tasks]):
                time.sleep(0.01)
            killed.append(client.run(os.getpid, workers=busy[:1])[busy[0]])
            os.kill(killed[0], 9)
        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        remote = fit.bootstrap(200_000, seed=1, executor=client).params["rate"]
        assert killed and np.array_equal(remote, local)
        sets = [TIME[:n] for n in range(20, 40)]
        assert [f.params for f in jh.fit_many(in_main, sets, executor=client)] == [f.params for f in jh.fit_many(in_main, sets)]
        assert len({jh.simulate(fit.distribution, 100, 500, seed=0, executor=e).bias["rate"] for e in (client, None)}) == 1
        np.savetxt(sys.argv[1], TIME)
        sys.exit(main(["fit", sys.argv[1], "--model", "exponential", "--bootstrap", "300", "--scheduler", cluster.scheduler_address]))
    """
    assert "300 replicates" in run([*script(tmp_path, body), tmp_path / "times.csv"])


@pytest.mark.slow
def test_standard_executors_work_and_a_dead_pool_loses_nothing():
    fit = jh.fit("weibull", censored_weibull())
    local = fit.bootstrap(600, seed=0).params["shape"]
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(fit.bootstrap(600, seed=0, executor=pool).params["shape"], local)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        np.testing.assert_array_equal(fit.bootstrap(600, seed=0, executor=pool).params["shape"], local)
        pool.submit(os._exit, 1)
        with pytest.warns(jh.JaxhazWarning, match="worker died"):
            np.testing.assert_array_equal(fit.bootstrap(600, seed=0, executor=pool).params["shape"], local)
    with ProcessPoolExecutor(1, get_context("fork")) as pool, pytest.raises(ValueError, match="spawn"):
        fit.bootstrap(10, executor=pool)


@pytest.mark.slow
def test_ctrl_c_stops_a_run_that_would_take_an_hour(tmp_path):
    body = """
    fit = jh.fit(in_main, np.tile(TIME, 200))
    fit.bootstrap(10, seed=0)
    print("running", flush=True)
    fit.bootstrap(3_000_000, seed=0)
    """
    default_handler = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        script(tmp_path, body), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=default_handler
    ) as process:
        try:
            assert process.stdout.readline() == "running\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
