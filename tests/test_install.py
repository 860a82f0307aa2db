"""What a user gets from a wheel, run away from the checkout."""

import os
import re
import shutil
import subprocess
import sys
import zipfile

from tests.conftest import ROOT


def copy_kernels(site):
    """Compiling them again would take minutes. numba trusts a cache by the size and the time of its source."""
    for source in site.rglob("*.py"):
        ours = ROOT / source.relative_to(site)
        shutil.copystat(ours, source)
        for cached in ours.parent.glob(f"__pycache__/{ours.stem}.*.nb?"):
            (source.parent / "__pycache__").mkdir(exist_ok=True)
            shutil.copy(cached, source.parent / "__pycache__")


def test_the_demo_runs_from_a_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    copy_kernels(tmp_path / "site")
    demo = "import testgen.cli as c; assert '/site/' in c.__file__; c.main()"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", demo, "demo", "--stay"],
        input="9999\n700 - 5\nquit\n",
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    shown, _, requested = done.stdout.partition("Type a line")
    assert shown.count("back in service") == shown.count("locked out") == 2
    assert shown.count("m off") == 4
    assert "9999 km is beyond the end" in requested
    # How many restarts follow depends on how promptly the host lets the simulated plant hear the orders.
    assert set(re.findall(r"[AB]: trip [+-]", requested)) == {"A: trip -", "B: trip -"}
    assert (tmp_path / "site/ied/web/static/index.html").is_file()
    packages = [path for path in (tmp_path / "site").iterdir() if path.suffix != ".dist-info"]
    assert [(path / "py.typed").is_file() for path in packages] == [True] * 5
