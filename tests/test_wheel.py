import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("codec", "transfer_syntax", "gmctf_node")


def test_the_wheel_is_complete(tmp_path):
    """`make install-check` runs it."""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = set(archive.namelist())
    sources = (path for package in PACKAGES for path in (ROOT / package).rglob("*"))
    wanted = {p for p in sources if p.is_file() and "__pycache__" not in p.parts}
    assert {str(path.relative_to(ROOT)) for path in wanted} <= shipped
