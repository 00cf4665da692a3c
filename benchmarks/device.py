"""The host's share of a job: its time with every kernel's result replayed from a record, over its time with the kernels run.

python benchmarks/device.py

The job takes the chunks and the routes of an accelerator, on the CPU and in one thread. The inverse of the share
is the most that a faster device could gain.
"""

import collections
import time
import warnings

import jax
import numpy as np
from accelerator import let_a_cpu_stand_in
from speed import table
from study import METHODS, SIZES, truth_of

import jaxhaz as jh
from jaxhaz._numerics import batching, kernels


def act_as_on_an_accelerator():
    let_a_cpu_stand_in()
    batching._run_locally = lambda work, tasks, _=None: ((i, work(task)) for i, task in enumerate(tasks))


def seconds(job):
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def times_of(job, turns=3):
    """The seconds that it takes warm, and those of the host alone."""
    jitted, record = kernels._jitted, []

    def recording(*key):
        return lambda *args: (record.append(result := jax.block_until_ready(jitted(*key)(*args))), result)[1]

    def replayed():
        queue = collections.deque(record)
        kernels._jitted = lambda *key: lambda *args: queue.popleft()
        taken = seconds(job)
        assert not queue
        return taken

    job()
    try:
        kernels._jitted = recording
        return seconds(job), min(replayed() for _ in range(turns))
    finally:
        kernels._jitted = jitted


def jobs():
    rng = np.random.default_rng(1)
    life, early = 10 * rng.weibull(1.5, 100), np.minimum(0.05 * rng.pareto(0.3, 100), 2 * rng.weibull(2, 100))
    weibull = jh.fit("weibull", np.minimum(life, 12), life < 12)
    bare = jh.fit(jh.expression("b / (t + g) + d * t"), np.minimum(early, 2), early < 2)
    truth = truth_of("modified Weibull")
    return {
        "100,000 parametric replicates, Weibull": lambda: weibull.bootstrap(100_000, seed=0),
        "the same by cases": lambda: weibull.bootstrap(100_000, seed=0, kind="cases"),
        "30,000 parametric replicates, a bare hazard": lambda: bare.bootstrap(30_000, seed=0),
        **{
            f"a study of 30,000 fits, search={search}": lambda search=search: jh.simulation_study(
                truth, SIZES, methods=METHODS, search=search, seed=0
            ).to_frame()
            for search in ("none", "checked")
        },
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jh.JaxhazWarning)
    act_as_on_an_accelerator()
    found = ((name, *times_of(job)) for name, job in jobs().items())
    rows = ((name, whole, host, f"{host / whole:.1%}") for name, whole, host in found)
    table("The host's share", ("job", "seconds", "the host's", "share"), rows)
