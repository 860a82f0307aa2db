"""Loads protection elements from outside: from the user's files, and from installed packages.

A file is read once. Its classes pickle with its text, so another process, or another host, needs no copy of it and
cannot run a different one.
"""

import ast
import hashlib
import inspect
import linecache
import sys
import traceback
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from ied.config.element_rules import Breach, check_element
from ied.files import InputError
from logic.core.element import Element
from logic.line.model import Line
from logic.settings import Settings, model_of, system_of
from sv_ingest.text import printable, read_bytes

ENTRY_POINTS = "hvdc_ied.elements"
MAX_BYTES = 1 << 20

Elements = tuple[type[Element], ...]


def load_elements(paths: Iterable[Path | str] = ()) -> Elements:
    """Those of installed packages, then those of each file. It runs the files. Raises InputError."""
    found = _installed()
    for path in map(Path, paths):
        file = _File.read(path)
        if not (kinds := _elements_in(_run(file))):
            raise InputError(f"{path}: defines no element; it needs a subclass of FrontElement or PeriodicElement")
        found |= dict.fromkeys(kinds, file)
    accepted: list[type[Element]] = []
    for kind, origin in found.items():
        try:
            check_element(kind, accepted)
        except Breach as breach:
            place = origin.place_of(kind, breach.key) if isinstance(origin, _File) else origin
            rivals = [str(found[other]) for other in accepted if other.name == kind.name]
            raise InputError(printable(", by ".join([f"{place}: {breach}", *rivals]), 1000)) from None
        accepted.append(kind)
    return tuple(accepted)


def model_for(line: Line, elements: Iterable[type[Element]]) -> type[Settings]:
    """Of the settings that `derive` gives, to explain an error in them."""
    return model_of(system_of(line).name, [kind for kind in elements if line.system in kind.systems])


def origin_of(kind: type[Element]) -> str:
    """Its file, or the module that it was imported from."""
    carried = getattr(kind, "pickled_as", None)
    return str(carried.file) if isinstance(carried, _Carried) else kind.__module__


@dataclass(frozen=True)
class Portable:
    """Elements on their way to the workers of a study."""

    kinds: Elements = ()

    def __reduce__(self) -> Any:
        return Portable, (tuple(getattr(kind, "pickled_as", kind) for kind in self.kinds),)

    @property
    def fingerprint(self) -> str:
        """It changes with their code, and not with where that lies."""
        return "".join(f"{kind.name}:{hashlib.sha256(_code_of(kind)).hexdigest()}" for kind in self.kinds)


@dataclass(frozen=True, eq=False)
class _File:
    shown: str
    """As the user named it."""
    absolute: str
    code: bytes

    @classmethod
    def read(cls, path: Path) -> "_File":
        try:
            code = read_bytes(path, MAX_BYTES)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
        return cls(str(path), str(path.resolve()), code)

    def __str__(self) -> str:
        return self.shown

    @property
    def module_name(self) -> str:
        """It can hide no other module, whatever the file is called."""
        return f"_hvdc_ied_element_{hashlib.sha256(ascii(self.absolute).encode() + self.code).hexdigest()[:16]}"

    def place_of(self, kind: type, key: str | None) -> str:
        """The line that sets `key` in this class or else anywhere, or else the class's own."""
        tree = ast.parse(self.code)
        own = [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef) and node.name == kind.__name__]
        names = (node for scope in (*own, tree) for node in ast.walk(scope) if isinstance(node, ast.Name))
        places: list[Any] = [node for node in names if node.id == key and isinstance(node.ctx, ast.Store)]
        return next((f"{self}: line {node.lineno}" for node in places + own), str(self))


@dataclass(frozen=True)
class _Carried:
    """What a class pickles as."""

    file: _File
    attribute: str

    def __reduce__(self) -> Any:
        return _unpickled, (self.file, self.attribute)

    def __get__(self, _: object, owner: type) -> "_Carried":
        if "pickled_as" not in vars(owner):
            raise AttributeError("pickled_as")  # A subclass from elsewhere must not pickle as its base.
        return self


def _unpickled(file: _File, attribute: str) -> Any:
    return getattr(_run(file), attribute)


def _run(file: _File) -> ModuleType:
    """Once in a process, for each file and each content of it."""
    if module := sys.modules.get(file.module_name):
        return module
    if b"\0" in file.code:
        raise InputError(f"{file}: is not Python in UTF-8; if it is UTF-16, save it as UTF-8")
    module = sys.modules[file.module_name] = ModuleType(file.module_name)  # pydantic and dataclasses look it up.
    module.__file__ = file.absolute
    linecache.checkcache(file.absolute)
    try:
        exec(compile(file.code, file.absolute, "exec", dont_inherit=True), vars(module))
    except BaseException as error:
        del sys.modules[file.module_name]
        if isinstance(error, KeyboardInterrupt):
            raise
        raise InputError(f"{file}: {_failure(error, file.absolute)}") from error
    for attribute, kind in list(vars(module).items()):
        if _is_element(kind) and kind.__module__ == module.__name__:
            kind.pickled_as = _Carried(file, attribute)
    return module


def _failure(error: BaseException, filename: str | None) -> str:
    """In one line, with the last line of that file which it passed through."""
    frames = traceback.walk_tb(error.__traceback__)
    lines: list[int | None] = [line for frame, line in frames if frame.f_code.co_filename == filename]
    cause = f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError) and error.filename == filename:
        lines, cause = [error.lineno], f"not valid Python: {error.msg}"
    return printable(" ".join(f"{f'line {lines[-1]}: ' if lines and lines[-1] else ''}{cause}".split()), 500)


def _is_element(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Element)


def _elements_in(module: ModuleType) -> Elements:
    """Those that it defines. One whose name begins with an underscore is a base for the others."""
    own = (kind for kind in vars(module).values() if _is_element(kind) and kind.__module__ == module.__name__)
    return tuple(kind for kind in own if not kind.__name__.startswith("_"))


def _installed() -> dict[type[Element], _File | str]:
    """Each with where it comes from. An entry point names a class, or a module of them."""
    found: dict[type[Element], _File | str] = {}
    for point in sorted(entry_points(group=ENTRY_POINTS), key=lambda point: point.name):
        origin = f"the installed package {point.dist.name if point.dist else point.module} ({point.value})"
        try:
            target = point.load()
        except (Exception, SystemExit) as error:
            raise InputError(f"{origin}: {_failure(error, None)}; mend or uninstall it") from error
        kinds = _elements_in(target) if isinstance(target, ModuleType) else (target,)
        if not kinds or not all(map(_is_element, kinds)):
            raise InputError(f"{origin}: is no element, nor a module that defines one; mend or uninstall it")
        found |= dict.fromkeys(kinds, origin)
    return found


def _code_of(kind: type[Element]) -> bytes:
    if isinstance(carried := getattr(kind, "pickled_as", None), _Carried):
        return carried.file.code
    with suppress(OSError, TypeError):
        return Path(inspect.getfile(kind)).read_bytes()
    return kind.__module__.encode()
