"""Install into new environments and run: python benchmarks/installing.py PYTHON [PYTHON ...]

For each Python, the committed tree is installed from a built wheel and from a local git URL, and
the example study is run from another folder. The wheel's package folder is made read-only; root
ignores permissions, so as root that run first drops the capability. With --readme, the README's
first command is timed in a fresh clone instead, and then again with warm caches.
"""

import argparse
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(command, folder):
    """The seconds that a shell command takes, in the folder's environment and with its own home."""
    paths = {"PATH": f"{folder}/env/bin:{os.environ['PATH']}", "HOME": f"{folder}/home"}
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | paths
    started = time.perf_counter()
    options = {"cwd": folder / "work", "env": environment}
    done = subprocess.run(command, shell=True, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return time.perf_counter() - started


def prepare(python, folder):
    for name in ("work", "home"):
        (folder / name).mkdir()
    subprocess.run([python, "-m", "venv", folder / "env"], check=True)
    run(f"git clone -q '{ROOT}' ../clone", folder)


def readme(folder):
    command = re.search(r"^pip install .*bayesmatch run.*", (ROOT / "README.md").read_text(), re.M)[
        0
    ]
    install, study = (f"cd ../clone && {part}" for part in command.split(" && "))
    times = [run(step, folder) for step in (install, study, f"rm -r ../clone/results && {study}")]
    print("installing {:.0f} s, first run {:.0f} s, with warm caches {:.0f} s".format(*times))


def example(folder, source):
    prefix = ""
    if source == "wheel":
        run("pip wheel -q --no-deps ../clone -w .. && pip install -q ../bayesmatch-*.whl", folder)
        (package,) = folder.glob("env/lib/*/site-packages/bayesmatch")
        run(f"chmod -R a-w '{package}'", folder)
        prefix = "setpriv --bounding-set=-dac_override " * (os.geteuid() == 0)
    else:
        run(f"pip install -q 'git+file://{folder}/clone'", folder)
    taken = run(
        f"{prefix}bayesmatch example . && {prefix}bayesmatch run study.toml --out results", folder
    )
    size = (folder / "work/results/report.html").stat().st_size
    if source == "wheel":
        assert not list(package.rglob("*.nbi")), "the package's folder was written to"
    print(f"from {source}: a report of {size:,} bytes in {taken:.0f} s", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("pythons", nargs="+")
parser.add_argument("--readme", action="store_true")
arguments = parser.parse_args()
for python in arguments.pythons:
    subprocess.run([python, "--version"], check=True)
    for source in ["readme"] if arguments.readme else ["wheel", "git"]:
        with tempfile.TemporaryDirectory() as name:
            prepare(python, Path(name))
            readme(Path(name)) if arguments.readme else example(Path(name), source)
