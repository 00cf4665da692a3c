"""The cache folder, and the files that the command line writes."""

import json
import os
import stat
import subprocess
import sys

import pytest

import jaxhaz as jh
from jaxhaz.io.writing import write_whole

FLOYD = jh.datasets.FOLDER / "floyd.csv"


def run(*words, cache="", **streams):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    command = [sys.executable, "-m", "jaxhaz", *map(str, words)]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
    return subprocess.run(command, text=True, env={**inherited, "JAXHAZ_CACHE": str(cache)}, check=True, **streams)


def bootstrap(cache):
    return run("fit", FLOYD, "--model", "exponential", "--bootstrap", 50, cache=cache)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [0o777, 0o770])
def test_a_cache_that_others_can_write_to_is_refused(mode, tmp_path):
    tmp_path.chmod(mode)
    assert "others can write to it" in bootstrap(tmp_path).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_truncated_cache_entry_is_replaced(tmp_path):
    first = bootstrap(tmp_path / "cache")
    entries = {path: path.stat().st_size for path in (tmp_path / "cache").glob("*-cache")}
    assert entries
    assert stat.S_IMODE((tmp_path / "cache").stat().st_mode) == 0o700
    for path, size in entries.items():
        os.truncate(path, size // 2)
    again = bootstrap(tmp_path / "cache")
    assert (again.stdout, again.stderr) == (first.stdout, "")
    assert all(not path.exists() or path.stat().st_size > 0.9 * size for path, size in entries.items())


@pytest.mark.slow
def test_output_can_go_to_standard_output(tmp_path):
    page = run("report", FLOYD, "--models", "weibull", "-o", "/dev/stdout").stdout
    assert page.lower().startswith("<!doctype html>")
    assert page.rstrip().endswith("</html>")
    with (tmp_path / "out").open("w") as file:
        run("fit", FLOYD, "--model", "weibull", "--save", "/dev/stdout", stdout=file)
    assert json.loads((tmp_path / "out").read_text().splitlines()[0])["format"] == "jaxhaz-fit"


@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_a_draft_has_the_permissions_of_the_file_it_replaces(mode, tmp_path, monkeypatch):
    target, seen = tmp_path / "fit.json", []
    target.write_text("old")
    target.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(stat.S_IMODE(os.fstat(descriptor).st_mode)))
    write_whole(target, "new")
    assert (seen, stat.S_IMODE(target.stat().st_mode), target.read_text()) == ([mode], mode, "new")
