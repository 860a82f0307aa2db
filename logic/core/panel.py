"""Calls a terminal's elements, and contains whatever goes wrong in one, so that the others go on."""

from collections.abc import Callable, Sequence
from typing import Any

from logic.core.element import Element
from logic.core.results import Conclusion, Result
from logic.core.terminal import Terminal
from logic.sequences.machine import NEVER

_HOOKS = [name for name in vars(Element) if name.startswith("on_") and name != "on_due"]


class CallersError(BaseException):
    """Carries an error of whoever takes the events past the containment, since it is no element's."""


def idle(kind: type[Element]) -> type[Element]:
    """One that takes its place and does nothing."""
    return type(kind.__name__, (Element,), {"name": kind.name, "needs_all_sensors": kind.needs_all_sensors})


class Panel:
    def __init__(
        self,
        terminal: Terminal,
        kinds: Sequence[type[Element]],
        services: Sequence[Element],
        act: Callable[[Element, Result, int], None],
    ) -> None:
        """`services` run like elements, but have no mode. `act` gets each result, and its time if that is past."""
        self._terminal, self._act, self._services = terminal, act, services
        self._failures: dict[str, str] = {}
        """The error that each has raised, until it has come to a conclusion again."""
        self._unbuilt: set[str] = set()
        self.elements = [self._build(kind) for kind in kinds]
        self._active: list[Element] = []
        self._urgent: list[Element] = []
        self._listeners: dict[str, list[tuple[Element, Callable[..., Any]]]] = {hook: [] for hook in _HOOKS}

    def select(self, retuned: bool) -> None:
        """Puts in service those that the settings and the sensors allow."""
        self._active = []
        for part in (*self.elements, *self._services):
            off = part.name in self._unbuilt or (part not in self._services and part.settings.mode == "off")
            if off or (part.needs_all_sensors and self._terminal.sensors):
                self.run(part, part.reset)
                part.due = NEVER
            else:
                self._active.append(part)
                if retuned:
                    self._failures.pop(part.name, None)
        self._urgent = [part for part in self._active if part.urgent]
        for hook in _HOOKS:
            calls = ((part, getattr(part, hook)) for part in self._active)
            unused = getattr(Element, hook)
            self._listeners[hook] = [
                (part, call) for part, call in calls if getattr(call, "__func__", None) is not unused
            ]
        self.tell("on_settings")

    def tell(self, hook: str, *arguments: Any) -> None:
        for part, call in self._listeners[hook]:
            self.run(part, call, *arguments)

    def active(self, part: Element) -> bool:
        return part in self._active

    def reset(self) -> None:
        for part in self._active:
            self.run(part, part.reset)

    def look(self, n: int) -> None:
        for part in self._active:
            if part.due <= n:
                part.due = NEVER
                self.run(part, part.on_due)

    def due(self) -> int:
        """The next sample that any wants."""
        return min([part.due for part in self._active])

    @property
    def urgent(self) -> bool:
        """One is due that may trip on its sample."""
        return min([part.due for part in self._urgent], default=NEVER) != NEVER

    def run(self, part: Element, call: Callable[..., Any], *arguments: Any, time_ns: int = 0) -> bool:
        """False if it has raised."""
        try:
            if (results := call(*arguments)) is not None:
                for result in results if hasattr(results, "__iter__") else (results,):
                    self._act(part, result, time_ns)
                    if self._failures and isinstance(result, Conclusion):
                        self._failures.pop(part.name, None)
            part.due = int(part.due)
        except (Exception, SystemExit) as error:
            part.due = NEVER
            if self._failures.get(part.name) != repr(error):
                self._failures[part.name] = repr(error)
                self._act(part, Conclusion("failed", repr(error), {}), 0)
            if call != part.reset:
                self.run(part, part.reset)
            return False
        return True

    def status(self, unarmed: str | None) -> dict[str, Any]:
        shown = {e.name: {"mode": e.settings.mode, "blocked": unarmed or self.blocked(e)} for e in self.elements}
        failed = (service for service in self._services if service.name in self._failures)
        return shown | {service.name: {"mode": "alarm", "blocked": self.blocked(service)} for service in failed}

    def blocked(self, part: Element) -> str | None:
        if part.name in self._failures:
            return f"failed: {self._failures[part.name]}"
        if part.needs_all_sensors and self._terminal.sensors:
            return f"sensor {', '.join(self._terminal.sensors.failed)} has failed"
        try:
            return None if (why := part.blocked()) is None else str(why)
        except (Exception, SystemExit) as error:
            return f"failed: {error!r}"

    def _build(self, kind: type[Element]) -> Element:
        try:
            element = kind(self._terminal)
            element.due = int(element.due)
        except (Exception, SystemExit) as error:
            self._failures[kind.name] = repr(error)
            self._unbuilt.add(kind.name)
            element = idle(kind)(self._terminal)
            self._act(element, Conclusion("failed", repr(error), {}), 0)
        return element
