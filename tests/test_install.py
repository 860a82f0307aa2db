"""What a user gets from a wheel, run away from the checkout."""

import os
import subprocess
import sys
import zipfile

from tests.conftest import ROOT


def test_the_demo_runs_from_a_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    demo = "import testgen.cli as c; assert '/site/' in c.__file__; c.main()"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", demo, "demo"], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("back in service") == done.stdout.count("locked out") == 2
    assert done.stdout.count("m off") == 4
