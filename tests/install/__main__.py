"""Install the wheel alone, at the newest and at the lowest declared versions, and run it.

python3 -m tests.install [newest] [lowest]
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# Each installation also takes one of these through the whole loop.
REAL_DATA = {"newest": "data", "lowest": "vendor-data"}
PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")


def lowest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return [
        "==".join(re.match(r"([\w-]+)>=([\d.]+)", each).groups())
        for each in project["dependencies"]
    ]


def check(folder, wheel, versions):
    home = folder / versions
    python = home / "bin" / "python"
    # Neither the checkout nor its compiled kernels may stand in for what is installed.
    environment = {
        k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")
    }
    run = partial(subprocess.run, cwd=folder, env=environment, check=True)
    run([sys.executable, "-m", "venv", home])
    pins = lowest_versions() if versions == "lowest" else []
    run([python, *PIP, "install", "--no-compile", wheel, *pins])
    data = ROOT.parent / "shared" / REAL_DATA[versions]
    studies = [data] if data.is_dir() or os.environ.get("CI") else []
    run([python, "-I", ROOT / "tests" / "install" / "exercise.py", home / "work", *studies])
    print(f"The wheel runs at the {versions} versions.", flush=True)


def main(wanted):
    with tempfile.TemporaryDirectory(prefix="gmctf-install-") as name:
        folder = Path(name)
        subprocess.run([sys.executable, *PIP, "wheel", "--no-deps", "-w", folder, ROOT], check=True)
        (wheel,) = folder.glob("*.whl")
        with ThreadPoolExecutor() as threads:
            list(threads.map(partial(check, folder, wheel), wanted))


if __name__ == "__main__":
    main(sys.argv[1:] or list(REAL_DATA))
