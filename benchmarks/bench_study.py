"""Cases a second on one core, by study. With RELEASE set to another checkout, that runs the same cases in turn.

Like cases are drawn and watched as in release 0.1.0: in ideal conditions, and only until the study's `after_ms`.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parents[1]
LIKE = {"lcc-security": (10, 20), "ac-security": (7, 14), "grids": (3, 3)}
WHOLE = {"lcc-security": (6, 12), "ac-security": (7, 14), "grids": (2, 2)}
"""How many faults and other events."""
_ROUNDS = 2
"""The two checkouts take turns, and the best of each counts, since a shared host's speed varies."""


def cases_a_second(file: Path, faults: int, others: int, like: bool) -> float:
    """Of the checkout that this process imports, in processor time, after the kernels are loaded."""
    from testgen.study.case import run_cases
    from testgen.study.plan import StudyFile, read_study

    short = like and "watch" in StudyFile.model_fields
    ideal: dict[str, Any] = {"conditions": False, "watch": "short"} if short else {}
    warming, timed = (read_study(file, faults=faults, others=others, seed=seed, **ideal) for seed in (1, 2))
    run_cases(warming, list(range(min(len(warming.plants), warming.size))))
    began_s = time.process_time()
    run_cases(timed, list(range(timed.size)))
    return timed.size / (time.process_time() - began_s)


def measured(code: Path, files: Path, name: str, like: bool) -> float:
    arguments = files / f"config/studies/{name}.toml", *(LIKE if like else WHOLE)[name], int(like)
    environment = os.environ | {"PYTHONPATH": str(code), "OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.check_output([sys.executable, __file__, *map(str, arguments)], env=environment, cwd=code))


def compare(release: Path | None) -> None:
    checkouts = [HERE, release] if release else [HERE]
    for name in LIKE:
        rounds = [[measured(code, release or HERE, name, True) for code in checkouts] for _ in range(_ROUNDS)]
        ours, *theirs = map(max, zip(*rounds, strict=True))
        beside = f"; {release.name} {theirs[0]:.1f}; ratio {ours / theirs[0]:.2f}" if release else ""
        print(f"{name}, like cases: {ours:.1f} a second{beside}")
        print(f"{name}, in service and watched to the end: {measured(HERE, HERE, name, False):.1f} a second")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(cases_a_second(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), sys.argv[4] == "1"))
    else:
        compare(Path(os.environ["RELEASE"]).resolve() if os.environ.get("RELEASE") else None)
