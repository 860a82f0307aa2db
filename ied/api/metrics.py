"""The status as Prometheus metrics."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from ied.service.core import Service

_MEANINGS = {
    "protection_up": "The protection process answers",
    "armed": "The terminal can trip",
    "synchronised": "The samples have global time",
    "reclosing_blocked": "Reclosing is blocked by command",
    "subscription_alive": "The GOOSE of the peer or the plant is heard",
    "element_blocked": "The element cannot operate",
    "sensor_failed": "A sensor that has failed",
    "pole_state": "The state of the pole's sequence",
    "voltage_volts": "Measured voltage",
    "current_amperes": "Measured current",
    "alarm": "An alarm that is raised",
    "settings_revision": "The revision that the relays use",
    "storage_free_bytes": "Free space in data_dir",
    "protection_load_ratio": "Share of the time for which the protection loop is busy",
    "sv_samples_total": "Samples received",
    "sv_lost_total": "Samples that never came",
    "sv_invalid_total": "Samples of bad quality",
    "link_dropped_total": "Frames dropped",
    "events_total": "Entries in the sequence of events",
    "events_lost_total": "Entries that could not be kept",
    "http_answers_total": "Answers by status code",
}


class Metrics(Collector):
    def __init__(self, service: Service, answers: Counter[int]) -> None:
        self._service, self._answers = service, answers

    def collect(self) -> list[Metric]:
        families = {
            name: Metric(f"ied_{name.removesuffix('_total')}", meaning, "counter" if "_total" in name else "gauge")
            for name, meaning in _MEANINGS.items()
        }
        for name, labels, value in self._samples():
            families[name].add_sample(f"ied_{name}", labels, float(value))
        return list(families.values())

    def _samples(self) -> Iterator[tuple[str, dict[str, str], float]]:
        service = self._service
        status = service.status()
        yield "protection_up", {}, service.alive
        yield "protection_load_ratio", {}, status["load"]["share"]
        yield "settings_revision", {}, status["settings_revision"]
        yield "storage_free_bytes", {}, status["storage"]["free_mb"] * 1e6
        yield "events_lost_total", {}, status["storage"]["lost_events"] + status["unreported_events"]
        yield from (("alarm", {"name": alarm["name"]}, 1) for alarm in status["alarms"])
        yield from (("events_total", {"type": kind}, n) for kind, n in dict(service.journal.counts).items())
        yield from (("http_answers_total", {"code": str(code)}, n) for code, n in self._answers.items())
        for kind in ("sv", "goose"):
            for link in status["links"][kind]:
                for reason, count in link["dropped"].items():
                    yield "link_dropped_total", {"protocol": kind, "link": link["link"], "reason": reason}, count
        for each in status["terminals"]:
            at = {"terminal": each["name"]}
            yield from ((name, at, each[name]) for name in ("armed", "reclosing_blocked"))
            yield "synchronised", at, each["clock"]["synchronised"]
            yield from ((f"sv_{name}_total", at, each["sv"][name]) for name in ("samples", "lost", "invalid"))
            yield from (("subscription_alive", at | {"of": k}, each[k]["alive"]) for k in ("peer", "plant") if each[k])
            for name, element in each["elements"].items():
                yield "element_blocked", at | {"element": name}, element["blocked"] is not None
            yield from (("sensor_failed", at | {"channel": name}, 1) for name in each["sensors"])
            for name, pole in each["poles"].items():
                yield "pole_state", at | {"pole": name, "state": pole["state"]}, 1
            for name, value in each["measured"].items() if each["armed"] else ():
                yield "voltage_volts" if name[0] == "V" else "current_amperes", at | {"channel": name}, value or 0
