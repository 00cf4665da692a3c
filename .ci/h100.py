"""Compile the kernels that long jobs send to a GPU for an H100, on a machine that has none, and check what XLA made.

    .ci/h100 [JOB ...]

A second CPU device plays the GPU, so the jobs run and take its routes. Each kernel that reaches it is also compiled for the card.
The exit status is 1 if one calls back to the host, needs more memory than the budget, or has too many loops of unknown length.
"""

import os
import re
import sys
import time
import warnings
from pathlib import Path

os.environ |= {"JAX_PLATFORMS": "cpu", "JAXHAZ_MEMORY_MB": "64"}
sys.path[:0] = [str(root := Path(__file__).parents[1]), str(root / "benchmarks")]

import accelerator  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import jaxhaz as jh  # noqa: E402
from jaxhaz._numerics import devices, kernels  # noqa: E402
from jaxhaz._numerics.arrays import is_traced  # noqa: E402

# The card's published specifications, in XLA's format.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 9 minor: 0 }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  l2_cache_size: 52428800 device_memory_size: 84978434048 memory_bandwidth: 3352320000000
}
"""
# The host waits at each turn of a loop whose length XLA does not know. A refit needs one over its blocks of lanes and one for
# Newton's method, a round of an optimizer one over its steps and one for a line search, and any other kernel none.
OPEN_LOOPS = {"compiled_refit": 2, "compiled_solve": 1, "solved": 1, "_round": 2}


def generalized_gamma(_):
    return accelerator.bootstrap("generalized_gamma", accelerator.lifetimes(100), 64)


def many_rows_of_a_bare_hazard(_):
    data, model = accelerator.lifetimes(20_000), jh.expression("k / s * (t / s)^(k - 1)")
    return 1, lambda: jh.fit(model, data, aft="a")


JOBS = {**accelerator.JOBS, "generalized_gamma": generalized_gamma, "bare_rows": many_rows_of_a_bare_hazard}


def faults_of(name, jitted, arguments, card):
    """Compile one kernel for the card, print its figures, and say what is wrong with it."""
    sharding, began = jax.sharding.SingleDeviceSharding(card), time.perf_counter()
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x), sharding=sharding), arguments)
    compiled = jitted.trace(*shapes).lower().compile()
    text, needed = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes
    loops = [line for line in text.splitlines() if re.search(r"\bwhile\(", line) and "known_trip_count" not in line]
    launches = len(re.findall(r"\b(?:fusion|custom-call)\(", text))
    print(
        f"| {name} | {time.perf_counter() - began:.1f} | {needed / 2**20:.1f} | {len(loops)} | {launches} |", flush=True
    )
    faults = {
        "calls back to the host": re.search(r"custom_call_target=\"[^\"]*callback|\b(in|out)feed\(", text),
        f"needs {needed / 2**20:.0f} MB, which is over the budget": needed > devices.budget(),
        f"has {len(loops)} loops of unknown length": len(loops) > OPEN_LOOPS.get(name.split()[-1], 0),
    }
    return [f"{name} {words}." for words, is_there in faults.items() if is_there]


def main(jobs):
    warnings.simplefilter("ignore")
    accelerator.let_a_cpu_stand_in()
    card = topologies.get_topology_desc("", "cuda", target_config=H100, topology="1x1x1").devices[0]
    real, seen, faults = kernels._jitted, set(), []

    def compiling(function, *key):
        def call(*arguments):
            if devices.has_accelerator() and jitted not in seen and not is_traced(arguments):
                seen.add(jitted)
                faults.extend(faults_of(f"{job}: {function.__name__}", jitted, arguments, card))
            return jitted(*arguments)

        jitted = real(function, *key)
        return call

    kernels._jitted = compiling
    print("| kernel | seconds to compile | MB | loops of unknown length | launches |\n" + "|---" * 5 + "|")
    for job in jobs or JOBS:
        before, work = len(seen), JOBS[job](100)[1]
        if jitted := getattr(work, "jitted", None):  # The user's own `jit`, which ours join.
            with jax.enable_x64(work.arguments[0].dtype == np.float64):
                faults += faults_of(f"{job}: solved", jitted, work.arguments, card)
            continue
        work()
        faults += [f"{job} sent no kernel to the device."] * (len(seen) == before)
    print(*faults, sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
