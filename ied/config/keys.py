"""The files that hold the keys of routable links. No message from here quotes their content."""

import os
import secrets
import time
import tomllib
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ied.files import InputError
from process_bus.signing import Key, Keyring
from sv_ingest.text import decode, read_bytes

MOST_KEYS = 16
_MOST_BYTES = 1 << 16


def read_keys(path: Path) -> tuple[Key, ...]:
    try:
        text = decode(read_bytes(path, _MOST_BYTES))[0]
        shared = path.stat().st_mode & 0o007
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
    if shared:
        raise InputError(f"{path}: every user of this host can reach these keys; chmod 600 it")
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not a key file: bad TOML ({str(error).rpartition('(')[2].rstrip(')')})") from None
    entries = document.get("keys")
    if document.get("format") != 1 or not isinstance(entries, list) or not 1 <= len(entries) <= MOST_KEYS:
        raise InputError(f"{path}: a key file has format = 1 and 1 to {MOST_KEYS} [[keys]]; `ied key` makes one")
    keys = tuple(_key(entry, f"{path}: keys[{number}]") for number, entry in enumerate(entries))
    if len({key.id for key in keys}) < len(keys):
        raise InputError(f"{path}: two keys have the same id")
    return keys


def keyring_of(path: Path | None) -> Keyring | None:
    return Keyring(read_keys(path)) if path else None


def add_key(path: Path, after_s: int) -> Key:
    """Keys that have been superseded go. The file is replaced at one stroke, since a station may be reading it."""
    now_s, known = int(time.time()), read_keys(path) if path.exists() else ()
    in_use_s = max((key.from_s for key in known if key.from_s <= now_s), default=0)
    new = Key(max((key.id for key in known), default=0) + 1, secrets.token_bytes(32), now_s + after_s * bool(known))
    kept = [*(key for key in known if key.from_s >= in_use_s), new]
    if len(kept) > MOST_KEYS or new.id >> 32:
        raise InputError(f"{path}: has no room for another key")
    entries = (f'[[keys]]\nid = {k.id}\nfrom = {starts(k)}\nsecret = "{k.secret.hex()}"\n' for k in kept)
    draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write("\n".join(["format = 1\n", *entries]))
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    return new


def starts(key: Key) -> str:
    return f"{datetime.fromtimestamp(key.from_s, UTC):%Y-%m-%dT%H:%M:%SZ}"


def _key(entry: Any, place: str) -> Key:
    if not isinstance(entry, dict) or not entry.keys() <= {"id", "from", "secret"}:
        raise InputError(f"{place}: a key has id, secret and from, and nothing else")
    if type(entry.get("id")) is not int or not 0 < entry["id"] < 1 << 32:
        raise InputError(f"{place}.id: must be from 1 to 4294967295")
    try:
        secret = bytes.fromhex(entry["secret"])
    except (KeyError, TypeError, ValueError):
        secret = b""
    if not 16 <= len(secret) <= 64:
        raise InputError(f"{place}.secret: must be 32 to 128 hexadecimal digits, in quotes")
    start = entry.get("from", datetime.fromtimestamp(0, UTC))
    if not isinstance(start, datetime) or start.tzinfo is None or not 0 <= start.timestamp() < 1 << 32:
        raise InputError(f"{place}.from: must be a time with its zone, such as 2030-01-31T12:00:00Z")
    return Key(entry["id"], secret, int(start.timestamp()))
