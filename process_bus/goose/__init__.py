"""GOOSE: a codec, a publisher and a subscriber that do no I/O, and a thin driver for each."""

from process_bus.goose.codec import Message
from process_bus.goose.drivers import GooseInput, GooseOutput
from process_bus.goose.subscriber import Subscription
from process_bus.values import BitString, Opaque, Quality, Unsigned, UtcTime, Value

__all__ = [
    "BitString",
    "GooseInput",
    "GooseOutput",
    "Message",
    "Opaque",
    "Quality",
    "Subscription",
    "Unsigned",
    "UtcTime",
    "Value",
]
