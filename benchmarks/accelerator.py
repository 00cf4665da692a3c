"""Run each job on the CPU and on JAX's default device, compare the answers, and print the times and the peak memory.

    python benchmarks/accelerator.py [--quick] [JOB ...]

It runs from a checkout, with whatever JAX is installed, and exits 1 if the two differ or a job fails. With no GPU, the second run
takes the routes that a GPU would, on the CPU. Each run has a process of its own, so its first time includes all compiling.
"""

import argparse
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

# Replicates stop about 1e-7 standard errors from their maxima. A network's hundreds of steps magnify rounding.
TOLERANCE, OWN_TOLERANCES = 1e-5, {"solve32": 2e-3, "network": 1e-3}
QUICK_JOBS = ("closed", "solve64", "rows")
# A run that takes longer than this has failed.
MOST_SECONDS = 240


def lifetimes(rows, groups=0):
    """Weibull lives with three covariates, of which about a third are censored at one time."""
    import jaxhaz as jh

    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(3, rows)), np.arange(rows) % max(groups, 1)
    ratio = np.exp(0.3 * x.sum(axis=0)) * (rng.gamma(2, 0.5, groups)[group] if groups else 1)
    lives = 10 * (rng.exponential(size=rows) / ratio) ** (1 / 1.5)
    covariates = {"a": x[0], "b": x[1], "c": x[2], "group": group}
    return jh.Lifetimes(np.minimum(lives, 11), lives < 11, covariates=covariates)


def bootstrap(model, data, count, kind="parametric", **options):
    import jaxhaz as jh

    fit = jh.fit(model, data, **options)

    def work():
        found = fit.bootstrap(count, seed=0, kind=kind)
        return np.column_stack(list(found.params.values())), found.status

    return count, work


def bare(scale):
    import jaxhaz as jh

    @jh.hazard(shape=jh.positive, scale=jh.positive)
    def weibull(t, shape, scale):
        return shape / scale * (t / scale) ** (shape - 1)

    return bootstrap(weibull, lifetimes(100), 50_000 // scale)


def study(scale):
    import jaxhaz as jh

    count = 100_000 // scale

    def work():
        found = jh.simulate(jh.models.weibull(shape=1.5, scale=10), 100, count, censor_time=11, seed=0, search="none")
        return np.column_stack(list(found.params.values())), found.status

    return count, work


def solve(scale, dtype):
    import jax

    import jaxhaz as jh

    times = (10 * np.random.default_rng(0).weibull(1.5, (10_000 // scale, 100))).astype(dtype)

    @jax.jit
    @jax.vmap
    def solved(time):
        found = jh.solve("weibull", jh.Lifetimes(time), {"shape": 1.0, "scale": 8.0})
        return [found.params["shape"], found.params["scale"]], found.converged

    def work():
        with jax.enable_x64(dtype == np.float64):
            estimates, converged = solved(times)
            return np.column_stack(estimates), np.asarray(converged)

    work.jitted, work.arguments = solved, (times,)
    return len(times), work


def network(scale):
    import jax.numpy as jnp

    import jaxhaz as jh

    rng, data = np.random.default_rng(0), lifetimes(10_000 // scale)
    first = {
        "w": rng.normal(size=32),
        "u": rng.normal(size=32),
        "v": 0.1 * rng.normal(size=32),
        "level": np.array(-2.0),
    }

    @jh.log_hazard(net=jh.tree(first), a=jh.covariate)
    def hazard(t, net, a):
        return net["level"] + net["v"] @ jnp.tanh(net["w"] * t / 10 + net["u"] * a)

    def work():
        fit = jh.fit(hazard, data, penalty=lambda p: sum(jnp.sum(p["net"][name] ** 2) for name in "wuv"))
        survival = fit.predict({"a": [-1.0, 0.0, 1.0]}).survival(np.array([2.0, 8.0]))
        return np.append(survival, fit.loglik)[None], np.array([fit.status])

    return 1, work


def many_rows(scale):
    import jaxhaz as jh

    lives = 10 * np.random.default_rng(0).weibull(1.5, 10_000_000 // scale)
    data = jh.Lifetimes(np.minimum(lives, 11), lives < 11)

    def work():
        fit = jh.fit("weibull", data)
        return np.array([[*fit.params.values(), *fit.se.values(), fit.loglik]]), np.array([fit.status])

    return 1, work


# Each takes the factor by which to shrink, and gives its number of fits and the work, which returns estimates and verdicts.
JOBS = {
    "closed": lambda scale: bootstrap("weibull", lifetimes(100), 200_000 // scale),
    "bare": bare,
    "regression": lambda scale: bootstrap("weibull", lifetimes(500), 20_000 // scale, ph="a + b + c"),
    "frailty": lambda scale: bootstrap("weibull", lifetimes(200, 40), 2000 // scale, ph="a", frailty="group"),
    "cases": lambda scale: bootstrap("weibull", lifetimes(500), 20_000 // scale, "cases", ph="a + b + c"),
    "study": study,
    "solve64": lambda scale: solve(scale, np.float64),
    "solve32": lambda scale: solve(scale, np.float32),
    "network": network,
    "rows": many_rows,
}


def let_a_cpu_stand_in():
    """Make a second CPU device, have jaxhaz take it for an accelerator, and name it as the device to use."""
    import jax

    from jaxhaz._numerics import devices

    jax.config.update("jax_num_cpu_devices", 2)
    devices.accelerators = lambda: jax.devices()[1:]
    jax.config.update("jax_default_device", jax.devices()[1])


def measure(job, scale, routes, path):
    """In a process of its own: run a job twice, and write its answer, its times and its memory to a file."""
    import jax

    warnings.simplefilter("ignore")
    if routes == "forced":
        let_a_cpu_stand_in()
    elif routes == "default":  # Unless it is named, a device gets only the jobs that repay its compiler.
        jax.config.update("jax_default_device", jax.devices()[0])
    count, work = JOBS[job](int(scale))
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        estimates, verdicts = work()
        seconds.append(time.perf_counter() - began)
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    found = {"count": count, "estimates": estimates, "verdicts": verdicts, "seconds": seconds}
    Path(path).write_bytes(pickle.dumps(found | {"megabytes": (on_host / 2**20, on_device / 2**20)}))


def launched(job, scale, routes):
    """What `measure` found, or in words why it failed. `routes` is "cpu", "default" or "forced"."""
    settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | ({"JAX_PLATFORMS": "cpu"} if routes == "cpu" else {})
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, "--measure", job, str(scale), routes, path := Path(folder) / "found"]
        try:
            done = subprocess.run(
                command, env=os.environ | settings, capture_output=True, text=True, timeout=MOST_SECONDS
            )
        except subprocess.TimeoutExpired:
            return f"it took over {MOST_SECONDS} s"
        return (
            pickle.loads(path.read_bytes()) if not done.returncode else f"exit {done.returncode}\n{done.stderr[-2000:]}"
        )


def difference(first, second):
    """The greatest difference in the estimates, relative to each column's typical size; and how many verdicts differ."""
    one, other = (np.asarray(each["estimates"], float) for each in (first, second))
    sizes = np.maximum(np.abs(one), np.nanmedian(np.abs(one), axis=0))
    gaps = np.where(np.isnan(one) & np.isnan(other), 0.0, np.nan_to_num(np.abs(one - other) / sizes, nan=np.inf))
    return np.where(one == other, 0.0, gaps).max(), np.count_nonzero(first["verdicts"] != second["verdicts"])


def default_device():
    """The platform and the name of JAX's default device, from a process that lets go of it again."""
    script = "import jax; d = jax.devices()[0]; print(d.platform, d.device_kind, 'with JAX', jax.__version__)"
    platform, name = subprocess.check_output([sys.executable, "-c", script], text=True).strip().split(" ", 1)
    return platform, name


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}")
    parser.add_argument("--quick", action="store_true", help="a tenth of the size, and by default three of the jobs")
    options = parser.parse_args()
    if strange := set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {', '.join(sorted(strange))}")
    jobs, scale = options.jobs or (QUICK_JOBS if options.quick else JOBS), 10 if options.quick else 1
    platform, name = default_device()
    has_device = platform != "cpu"
    print(
        f"Device: {name}."
        if has_device
        else f"There is no GPU, so its routes are run on the {name}. These are no GPU's times."
    )
    print(
        "\n| job | on | first, s | warm, s | warm fits a second | host MB | device MB | difference |\n"
        + "|---" * 8
        + "|"
    )
    is_same = True
    # A GPU's runs leave most of the host's cores idle, so the CPU's go beside them.
    with ThreadPoolExecutor(2 if has_device else 1) as pool:
        for job in jobs:
            routes = {"CPU": "cpu", **({"device": "default"} if has_device else {"CPU, device's routes": "forced"})}
            found = dict(
                zip(routes, pool.map(lambda each, job=job: launched(job, scale, each), routes.values()), strict=True)
            )
            if faults := [
                f"{job} failed on the {where}: {each}" for where, each in found.items() if isinstance(each, str)
            ]:
                is_same = False
                print(*faults, sep="\n", flush=True)
                continue
            gap, verdicts = difference(*found.values())
            agrees = gap <= OWN_TOLERANCES.get(job, TOLERANCE) and not verdicts
            is_same &= agrees
            notes = ["", f"{gap:.1g}" + f", {verdicts} verdicts" * bool(verdicts) + ": DIFFERENT" * (not agrees)]
            for (where, each), note in zip(found.items(), notes, strict=True):
                (cold, warm), (host, device) = each["seconds"], each["megabytes"]
                cells = f"{cold:.2f} | {warm:.3f} | {each['count'] / warm:.3g} | {host:.0f} | {device:.0f}"
                print(f"| {job} | {where} | {cells} | {note} |", flush=True)
    return int(not is_same)


if __name__ == "__main__":
    sys.exit(measure(*sys.argv[2:]) if sys.argv[1:2] == ["--measure"] else main())
