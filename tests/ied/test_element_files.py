"""Loading elements from files and from installed packages."""

import codecs
import pickle
import subprocess
import sys

import pytest

from ied.config.elements import MAX_BYTES, Portable, load_elements, origin_of
from ied.files import InputError, read_line
from logic.settings import derive
from testgen.shipped import CONFIG
from tests.outside import BROKEN, SAG, write

SETTING = 'below_pu: float = setting(0.7, 0.1, 0.95, "voltage below which a pole has sagged")'


@pytest.mark.parametrize(
    "content",
    [
        SAG.encode(),
        codecs.BOM_UTF8 + SAG.replace("\n", "\r\n").encode(),
        b"# coding: latin-1\n# 5 \xb5s\n" + SAG.encode(),
        f"from __future__ import annotations\n{SAG}\nclass _Base(PoleSag): ...\n".encode(),
        SAG.replace(SETTING, f"{SETTING}\n        taps: tuple[float, ...] = (1.0,)\n        on: bool = True").encode(),
    ],
)
def test_a_file_loads_once_whatever_its_name(tmp_path, content):
    path = write(tmp_path, content, "numpy.py")
    (kind,) = load_elements([path, str(path)])
    assert (kind.name, origin_of(kind)) == ("pole_sag", str(path))
    assert load_elements([path]) == (kind,)
    assert hasattr(sys.modules["numpy"], "ndarray")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SAG.replace("(self):", "(self)"), "line 10: not valid Python: expected ':'"),
        (f"\nimport no_such_package\n{SAG}", "line 2: ModuleNotFoundError: No module named 'no_such_package'"),
        ("def f():\n    raise ValueError('two\\nlines')\nf()", "line 2: ValueError: two lines"),
        ("raise SystemExit(0)", "line 1: SystemExit: 0"),
        ("from logic.core.element import FrontElement", "defines no element"),
        (SAG.replace("PoleSag", "Wavefront"), "line 4: Wavefront: the name 'wavefront' is taken"),
        (SAG.replace(SETTING, "below_pu: float = 0.7"), "line 8: PoleSag: below_pu needs a range"),
        (SAG.replace(SETTING, "below_pu: float | None = None"), "line 8: PoleSag: below_pu needs a range"),
        (SAG.replace("(0.7,", "(7,"), "line 8: PoleSag: below_pu has the default 7, but it should be less than"),
        (SAG.replace(SETTING, "table: dict = {}"), "line 8: PoleSag: table must be a float"),
        (SAG.replace(SETTING, "mode: int = setting(1, 0, 1, 'aerial')"), "line 8: PoleSag: mode is every element's"),
        (SAG.replace("below_pu:", "τ_ms:"), "line 8: PoleSag: τ_ms needs a name of up to 64 ASCII"),
        (SAG.replace('("lcc-bipole",)', '("dc",)'), "line 5: PoleSag: systems must be a tuple of some of lcc-bipole"),
        (SAG.encode("utf-16"), "is not Python in UTF-8"),
        (b"x = 1\ny = '\xb5s'", "line 2: not valid Python"),
        (b"#" * (MAX_BYTES + 1), "larger than the limit of 1 MiB"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "octets",
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    path = write(tmp_path, content)
    with pytest.raises(InputError) as refused:
        load_elements([path])
    assert str(refused.value).startswith(f"{path}: {message}")


def test_a_missing_file_and_two_elements_of_one_name(tmp_path):
    with pytest.raises(InputError, match=r"none\.py: No such file"):
        load_elements([tmp_path / "none.py"])
    with pytest.raises(InputError, match=r"copy\.py: line 4: PoleSag: the name 'pole_sag' is taken, by .*sag\.py"):
        load_elements([write(tmp_path), write(tmp_path, name="copy.py")])


def test_an_edit_is_loaded_and_changes_the_fingerprint_but_a_move_does_not(tmp_path):
    first, moved = (Portable(load_elements([write(tmp_path, name=name)])) for name in ("sag.py", "moved.py"))
    edited = Portable(load_elements([write(tmp_path, SAG.replace("(0.7,", "(0.6,"))]))
    assert edited.kinds[0].Settings().below_pu == 0.6
    assert first.fingerprint == moved.fingerprint != edited.fingerprint


def test_settings_reach_a_process_that_has_no_such_file(tmp_path):
    (kind,) = load_elements([path := write(tmp_path)])
    settings = derive(read_line(CONFIG / "lines/lcc-400.toml"), "A", 96_000, {"pole_sag": {"below_pu": 0.5}}, [kind])
    path.unlink()
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).pole_sag)"
    done = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(settings), capture_output=True, check=True)
    assert done.stdout.decode().split() == ["mode='alarm'", "below_pu=0.5"]
    assert not hasattr(type("Child", (kind,), {}), "pickled_as")


def install(folder, monkeypatch, module, text, target):
    write(folder, text, f"{module}.py")
    (info := folder / "my_relay-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-relay\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[hvdc_ied.elements]\nmine = {module}{target}\n")
    monkeypatch.syspath_prepend(folder)


@pytest.mark.parametrize(("module", "target"), [("sag_as_class", ":PoleSag"), ("sag_as_module", "")])
def test_an_installed_package_brings_its_elements(tmp_path, monkeypatch, module, target):
    install(tmp_path, monkeypatch, module, SAG, target)
    kinds = load_elements([write(tmp_path, BROKEN, "broken.py")])
    assert [(kind.name, origin_of(kind)) for kind in kinds] == [
        ("pole_sag", module),
        ("broken", f"{tmp_path}/broken.py"),
    ]
    assert pickle.loads(pickle.dumps(Portable(kinds))).kinds == kinds
    with pytest.raises(InputError, match="is taken, by the installed package my-relay"):
        load_elements([write(tmp_path)])


@pytest.mark.parametrize(
    ("module", "text", "cause"), [("raises", "1 / 0", "ZeroDivisionError"), ("holds_none", "", "is no element")]
)
def test_a_bad_package_is_named(tmp_path, monkeypatch, module, text, cause):
    install(tmp_path, monkeypatch, module, text, "")
    with pytest.raises(InputError, match=rf"the installed package my-relay \({module}\): {cause}"):
        load_elements()
