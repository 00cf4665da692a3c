"""Timing contestants in turns, so that a slow period of the machine falls on all of them alike.

A contestant is a process that does its job once and prints its answer as a line of JSON. Then for each line that it
reads, it does the job again and prints the seconds taken.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np


def launch(command, **environment):
    """Start a command with none of the caller's JAX settings but the platform, and so with no disk cache."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("JAX") or k == "JAX_PLATFORMS"}
    # Several contestants are alive at once, and each would take most of a GPU's memory.
    inherited.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(list(map(str, command)), text=True, env={**inherited, **environment}, **pipes)


def finish(process):
    """Wait for a process to end, and return the peak megabytes of it or its largest child."""
    with process:
        process.stdin.close()
        process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{process.args} failed.")
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


class Contestant:
    """A running contestant whose job is `count` repeats. `cold` is the seconds from its start to its first answer."""

    def __init__(self, name, command, count=1, **environment):
        began = time.perf_counter()
        self.name, self.count, self.process, self.seconds = name, count, launch(command, **environment), []
        self.answer = self._line()
        self.cold = time.perf_counter() - began

    def _line(self):
        return json.loads(self.process.stdout.readline() or sys.exit(f"{self.name} stopped."))

    def take_turn(self):
        print(file=self.process.stdin, flush=True)
        self.seconds.append(self._line() / self.count)

    @property
    def warm(self):
        """The median seconds of one repeat."""
        return np.median(self.seconds)

    def ratios(self, other):
        """How many times as long as `other` it took, turn by turn."""
        return np.divide(self.seconds, other.seconds)


def require_agreement(ours, theirs):
    """Stop unless a peer found our maximum, and a bootstrap spread like ours."""
    # Peers stop at a looser tolerance, and the spread of 60 replicates is itself uncertain by a tenth.
    allowed = {"loglik": (1e-8, 1e-4), "first": (2e-3, 0), "spread": (0.35, 0)}
    if not all(np.isclose(value, ours.answer[key], *allowed[key]) for key, value in theirs.answer.items()):
        sys.exit(f"{theirs.name} disagrees: {theirs.answer} against {ours.answer}.")


def race(contestants, turns):
    """Check every answer against the first, then time the contestants in turns and close them."""
    for other in contestants[1:]:
        require_agreement(contestants[0], other)
    for _ in range(turns):
        for contestant in contestants:
            contestant.take_turn()
    for contestant in contestants:
        contestant.megabytes = finish(contestant.process)
    return contestants
