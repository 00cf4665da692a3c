"""The Cox model against R's coxph: one fit of many rows, and a bootstrap. The peer needs Rscript with survival."""

import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from race import Contestant, race

HERE = Path(__file__).parent
# Each job's kind, rows, covariates and whether half the units enter late; then our replicates and the peer's.
JOBS = {
    "fit, 100,000 rows": ("fit", 100_000, 5, False, 1, 1),
    "fit, 100,000 rows, late entry": ("fit", 100_000, 5, True, 1, 1),
    "fit, a million rows": ("fit", 1_000_000, 5, False, 1, 1),
    "bootstrap, 686 rows": ("cases", 686, 3, False, 10_000, 1000),
}


def simulated(rows, width, late):
    """Exponential lives, of which about half are censored. A small table has its times in whole days, and so has ties."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, width))
    life, stop = rng.exponential(1000 * np.exp(-0.2 * x.sum(1))), rng.exponential(1000, rows)
    seen = np.ceil(np.minimum(life, stop)) if rows < 1000 else np.minimum(life, stop)
    entry = {"entry": seen * rng.random(rows) * (rng.random(rows) < 0.5)} if late else {}
    return pd.DataFrame(
        {"time": seen, "event": 1 * (life <= stop), **entry, **{f"x{j}": x[:, j] for j in range(width)}}
    )


def contest(job, path, count):
    import jaxhaz as jh

    frame = pd.read_csv(path)
    terms = " + ".join(name for name in frame if name.startswith("x"))

    def fitted():
        data = jh.Lifetimes.from_frame(frame, "time", "event", entry="entry" if "entry" in frame else None)
        return jh.fit("cox", data, ph=terms)

    fit = fitted()
    work = fitted if job == "fit" else lambda: fit.bootstrap(int(count), seed=0)
    spread = {} if job == "fit" else {"spread": work().se["ph:x0"]}
    print(json.dumps({"first": fit.params["ph:x0"], "loglik": fit.loglik, **spread}), flush=True)
    for _ in sys.stdin:
        began = time.perf_counter()
        work()
        print(time.perf_counter() - began, flush=True)


def main():
    if not (has_r := shutil.which("Rscript")):
        print("Rscript was not found, so there are no ratios.")
    print("| job | library | warm, ms | ratio | cold, s | peak MB |\n|---|---|---|---|---|---|")
    for name, (job, rows, width, late, ours, theirs) in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            simulated(rows, width, late).to_csv(path := Path(folder) / "rows.csv", index=False)
            field = [Contestant("jaxhaz", [sys.executable, __file__, job, path, ours], ours)]
            peers = {"coxph": job, **({"coxph, on every core": "forked"} if job == "cases" else {})} if has_r else {}
            field += [
                Contestant(peer, ["Rscript", HERE / "coxph.R", kind, path, theirs], theirs)
                for peer, kind in peers.items()
            ]
            for each in race(field, 5):
                ratio = np.median(each.ratios(field[0]))
                print(
                    f"| {name} | {each.name} | {each.warm * 1e3:.3g} | {ratio:.3g} | {each.cold:.1f} | {each.megabytes:.0f} |"
                )


if __name__ == "__main__":
    contest(*sys.argv[1:]) if sys.argv[1:] else main()
