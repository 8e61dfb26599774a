"""The first release, unpacked from git, and a way to run Python with it or with this checkout."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

RELEASE = "5421706"
ROOT = Path(__file__).resolve().parents[1]


def unpack(folder):
    """The release in this folder, which also keeps its compiled kernels."""
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def run(tree, *arguments):
    """What Python prints with these arguments, importing the package from this tree."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tree), f"{tree}/benchmarks"])}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"This failed in {tree}:\n{done.stderr}")
    return done.stdout
