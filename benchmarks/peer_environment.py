"""Run a peer in an environment of its own, which is made on first use under benchmarks/.peers."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ENVIRONMENTS = Path(__file__).parent / ".peers"
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
}

_not_installed = {}  # the reason for each, so that one run tries only once


class PeerError(Exception):
    """A peer could not be installed or run."""


def run_peer(name, requirement, script, **arrays):
    """The arrays that the script passes to `serve`; or None, with the reason printed."""
    try:
        python = _install(name, requirement)
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "work.npz")
            np.savez(file, **arrays)
            _run("run", python, script, file)
            with np.load(file) as results:
                return dict(results)
    except PeerError as error:
        print(f"skip {name}: {error}", flush=True)
        return None


def serve(function):
    """In the peer's process: call the function on the arrays of `run_peer`, on one core."""
    if hasattr(os, "sched_setaffinity"):  # XLA sizes its pool of threads by this
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with np.load(sys.argv[1]) as given:
        results = function(**given)
    np.savez(sys.argv[1], **results)


def _install(name, requirement):
    folder = ENVIRONMENTS / name
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    finished = folder / "requirement.txt"
    if name in _not_installed:
        raise _not_installed[name]
    if not (finished.exists() and finished.read_text() == requirement):
        print(f"Installing {requirement} in {folder}.", flush=True)
        try:
            _run("be installed", sys.executable, "-m", "venv", "--clear", folder)
            _run("be installed", python, "-m", "pip", "install", "-q", requirement)
        except PeerError as error:
            _not_installed[name] = error
            raise
        finished.write_text(requirement)
    return python


def _run(verb, *command):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | ONE_THREAD
    try:
        done = subprocess.run(command, env=environment, timeout=900, capture_output=True, text=True)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise PeerError(f"it could not {verb}. {error}") from error
    if done.returncode:
        lines = [line for line in (done.stdout + done.stderr).splitlines() if line.strip()]
        said = [line for line in lines if "error" in line.lower()] or lines or ["It said nothing."]
        raise PeerError(f"it could not {verb} (exit status {done.returncode}). {said[-1]}")
