"""Testing in place: works out each terminal's behaviour from its Mod and from what it is being fed.

A terminal that is not on runs a stand-in for its relay, while the real one waits with its orders. So nothing that
happened in a test, such as a sequence under way or a lockout, is there when the terminal is on again.
"""

from collections.abc import Mapping

from ied.live.busbar import LiveBusbar
from ied.live.links import Links
from ied.live.terminal import LiveTerminal
from ied.model.modes import Modes, behaviour


class Testing:
    def __init__(self, terminals: Mapping[str, LiveTerminal], busbar: LiveBusbar | None, links: Links) -> None:
        self._terminals, self._busbar, self._links = terminals, busbar, links
        self.sim = False

    def set(self, modes: Modes) -> None:
        """Raises ValueError if that would leave a pole half way through its restart."""
        for name, terminal in self._terminals.items():
            if terminal.behaviour == "on" != modes.mods.get(name, "on") and terminal.restarting:
                raise ValueError(f"a restart of {name} is under way")
        self.sim = modes.sim
        for name, terminal in self._terminals.items():
            terminal.mod = modes.mods.get(name, "on")
            terminal.stream.await_twin(modes.sim)
        for subscription in self._links.takers:
            subscription.await_twin(self.settle if modes.sim else None)
        self.settle()

    def settle(self) -> None:
        """While `sim` is set, call this between polling the streams and feeding their samples."""
        fed = {owner for owner, sources in self._links.subscriptions.items() if any(s.simulated for s in sources)}
        fed |= {name for name, terminal in self._terminals.items() if terminal.stream.simulated}
        changes = {}
        for name, terminal in self._terminals.items():
            # A busbar unit acts on every link from the samples of any.
            wanted = behaviour(terminal.mod, bool(fed) if self._busbar else name in fed)
            if wanted != terminal.behaviour:
                terminal.end_sequences()  # The relay that is put aside gets no more samples.
                changes[terminal] = wanted
        for terminal, wanted in changes.items():
            terminal.behave(wanted)
        if changes and self._busbar:
            self._busbar.behave(wanted)
