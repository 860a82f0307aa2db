"""The tutorial's commands, as they stand on its page."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests import netns
from tests.conftest import ROOT


def follow(folder):
    script = "\n".join(re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text()))
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-ec", script], cwd=folder, env=env, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def test_the_tutorial_leads_to_a_study_and_a_located_fault(tmp_path, tool):
    tool("curl")
    status, said = netns.run(follow, tmp_path, veth=(), timeout_s=600)
    assert status == 0, said[-3000:]
    assert "0 of 12</b> other events" in (tmp_path / "study/report.html").read_text()
    fault = json.loads((tmp_path / "faults.json").read_text())[-1]
    assert (fault["trip"], fault["faulted"]) == (True, ["+"])
    assert fault["double_ended_km"] == pytest.approx(300, abs=0.5)
