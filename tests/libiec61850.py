"""libiec61850 as an independent peer, through ctypes: the library that pyiec61850-ng bundles.

Its receivers run without threads here, so nothing happens between calls of `poll`.
"""

import ctypes
import functools
import importlib.metadata
from ctypes import c_bool, c_char_p, c_float, c_int32, c_uint8, c_uint16, c_uint32, c_uint64, c_void_p


@functools.cache
def library():
    (file,) = (
        f for f in importlib.metadata.files("pyiec61850-ng") if f.name.startswith("libiec61850") and ".so" in f.name
    )
    return ctypes.CDLL(str(file.locate()))


def call(name, *args, returns=None):
    """Plain integers go as C int. A pointer comes back as c_void_p, so that it can be passed on."""
    function = library()[name]
    function.restype = returns
    result = function(*(arg.encode() if isinstance(arg, str) else arg for arg in args))
    return c_void_p(result) if returns is c_void_p else result.decode() if returns is c_char_p else result


def new(name, *args):
    pointer = call(name, *args, returns=c_void_p)
    assert pointer, f"{name} failed"
    return pointer


class _Address(ctypes.Structure):
    _fields_ = (("priority", c_uint8), ("vlan", c_uint16), ("appid", c_uint16), ("mac", c_uint8 * 6))


def _publisher(kind, link, appid, vlan):
    scheme, _, place = link.partition(":")
    if scheme == "eth":
        address = _Address(4, vlan or 0, appid, (1, 0x0C, 0xCD, 4 if kind == "SV" else 1, 0, 1))
        return new(f"{kind}Publisher_createEx", ctypes.byref(address), place, vlan is not None)
    host, port = place.split(":")
    session = new("RSession_create")
    call("RSession_setRemoteAddress", session, host, int(port))
    call("RSession_addKey", session, 1, bytes(range(16)), 16, 0, 2)  # Signed with HMAC-SHA256-128, not encrypted.
    call("RSession_setActiveKey", session, 1)
    return new(f"{kind}Publisher_createRemote", session, appid)


class SvPublisher:
    def __init__(self, link, sv_id, channels, asdus=1, vlan=None, optional=False, floats=False):
        """Channels are INT32 with quality, or bare FLOAT32. `optional` adds every optional field."""
        self._publisher, self._floats, self._optional = _publisher("SV", link, 0x4001, vlan), floats, optional
        self._names = sv_id.encode(), b"LD/LLN0$Set" if optional else None  # The library keeps the pointers.
        self._asdus = [new("SVPublisher_addASDU", self._publisher, *self._names, 1) for _ in range(asdus)]
        for asdu in self._asdus:
            for kind in (["FLOAT"] if floats else ["INT32", "Quality"]) * channels:
                call(f"SVPublisher_ASDU_add{kind}", asdu)
            if optional:
                call("SVPublisher_ASDU_enableRefrTm", asdu)
                call("SVPublisher_ASDU_setSmpRate", asdu, 80)
                call("SVPublisher_ASDU_setSmpMod", asdu, 0)
                call("SVPublisher_ASDU_setGmIdentity", asdu, bytes(range(8)))
        call("SVPublisher_setupComplete", self._publisher)

    def publish(self, samples):
        """A frame of (count, time_ns, values, quality), one for each ASDU."""
        for asdu, (count, time_ns, values, quality) in zip(self._asdus, samples, strict=True):
            call("SVPublisher_ASDU_setSmpCnt", asdu, count)
            call("SVPublisher_ASDU_setSmpSynch", asdu, 2)
            if self._optional:
                call("SVPublisher_ASDU_setRefrTmNs", asdu, c_uint64(time_ns))
            for k, value in enumerate(values):
                if self._floats:
                    call("SVPublisher_ASDU_setFLOAT", asdu, 4 * k, c_float(value))
                else:
                    call("SVPublisher_ASDU_setINT32", asdu, 8 * k, value)
                    call("SVPublisher_ASDU_setQuality", asdu, 8 * k + 4, quality)
        call("SVPublisher_publish", self._publisher)


class _Receiver:
    def _start(self, kind, interface, subscriber, callback):
        self._kind, self._callback, self.received = kind, callback, []
        if interface.startswith("udp:"):  # Unsigned.
            _, host, port = interface.split(":")
            session = new("RSession_create")
            call("RSession_setLocalAddress", session, host, int(port))
            self._receiver = new(f"{kind}Receiver_createRemote", session)
        else:
            self._receiver = new(f"{kind}Receiver_create")
            call(f"{kind}Receiver_setInterfaceId", self._receiver, interface)
        call(f"{kind}Subscriber_setListener", subscriber, callback, None)
        call(f"{kind}Receiver_addSubscriber", self._receiver, subscriber)
        call(f"{kind}Receiver_startThreadless", self._receiver)
        if not interface.startswith("udp:"):
            self.poll()  # Until its first read, its socket hears every interface.

    def tick(self):
        """Takes one message. Over UDP it waits for it."""
        call(f"{self._kind}Receiver_tick", self._receiver)

    def poll(self):
        """All that has been received so far."""
        while call(f"{self._kind}Receiver_tick", self._receiver, returns=c_bool):
            pass
        return self.received


class SvSubscriber(_Receiver):
    def __init__(self, interface, appid):
        callback = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_void_p)(self._take)
        self._start("SV", interface, new("SVSubscriber_create", None, appid), callback)

    def _take(self, _subscriber, _parameter, asdu):
        def get(name, returns, *args):
            return call(f"SVSubscriber_ASDU_get{name}", c_void_p(asdu), *args, returns=returns)

        offsets = range(0, get("DataSize", c_int32), 8)
        self.received.append(
            {
                "sv_id": get("SvId", c_char_p),
                "count": get("SmpCnt", c_uint16),
                "conf_rev": get("ConfRev", c_uint32),
                "time_ns": get("RefrTmAsNs", c_uint64),
                "synch": get("SmpSynch", c_uint8),
                "values": [get("INT32", c_int32, at) for at in offsets],
                "quality": [get("Quality", c_uint16, at + 4) for at in offsets],
            }
        )


class GoosePublisher:
    def __init__(self, link, appid, gocb_ref, vlan=None):
        self._publisher = _publisher("Goose", link, appid, vlan)
        for field, value in {
            "GoCbRef": gocb_ref,
            "DataSetRef": "LD/LLN0$Set",
            "ConfRev": 1,
            "TimeAllowedToLive": 500,
        }.items():
            self.set(field, value)

    def set(self, field, value):
        call(f"GoosePublisher_set{field}", self._publisher, value)

    def publish(self, values, change=True):
        """Takes bool, int, float and str."""
        members = new("LinkedList_create")
        for value in values:
            call("LinkedList_add", members, _value(value))
        if change:
            call("GoosePublisher_increaseStNum", self._publisher)
        call("GoosePublisher_publish", self._publisher, members)


class GooseSubscriber(_Receiver):
    def __init__(self, interface, gocb_ref):
        callback = ctypes.CFUNCTYPE(None, c_void_p, c_void_p)(self._take)
        self._start("Goose", interface, new("GooseSubscriber_create", gocb_ref, None), callback)

    def _take(self, subscriber, _parameter):
        def get(name, returns):
            return call(f"GooseSubscriber_{name}", c_void_p(subscriber), returns=returns)

        text = ctypes.create_string_buffer(2000)
        call("MmsValue_printToBuffer", get("getDataSetValues", c_void_p), text, len(text))
        numbers = {name: get(f"get{name}", c_uint32) for name in ("StNum", "SqNum", "ConfRev", "TimeAllowedToLive")}
        self.received.append(
            numbers
            | {"valid": get("isValid", c_bool), "t_ms": get("getTimestamp", c_uint64), "values": text.value.decode()}
        )


class Client:
    """An MMS client, and the only one of the independent three that can give a password."""

    FCS = ("ST", "MX", "SP", "SV", "CF", "DC", "SG", "SE")

    def __init__(self, port, password=None):
        self._connection, self._error = new("IedConnection_create"), c_int32()
        self._password = new("AcseAuthenticationParameter_create")
        if password:
            call("AcseAuthenticationParameter_setAuthMechanism", self._password, 1)
            call("AcseAuthenticationParameter_setPassword", self._password, password)
            mms = new("IedConnection_getMmsConnection", self._connection)
            iso = new("MmsConnection_getIsoConnectionParameters", mms)
            call("IsoConnectionParameters_setAcseAuthenticationParameter", iso, self._password)
        call("IedConnection_setRequestTimeout", self._connection, 30_000)
        self.connected = not self._request("connect", "127.0.0.1", port)

    def close(self):
        call("IedConnection_destroy", self._connection)

    def read(self, reference, fc="ST"):
        """As the library prints it."""
        value = new(
            "IedConnection_readObject", self._connection, ctypes.byref(self._error), reference, self.FCS.index(fc)
        )
        text = ctypes.create_string_buffer(2000)
        call("MmsValue_printToBuffer", value, text, len(text))
        call("MmsValue_delete", value)
        return text.value.decode()

    def write(self, reference, fc, value):
        """Whether the server took it."""
        if isinstance(value, int) and "SGCB" in reference and not isinstance(value, bool):
            made = new("MmsValue_newUnsignedFromUint32", value)
        else:
            made = _value(value)
        return not self._request("writeObject", reference, self.FCS.index(fc), made)

    def operate(self, reference, value, select=False, test=False):
        """None if it was carried out, or else the number of the AddCause."""
        control = new("ControlObjectClient_create", reference, self._connection)
        call("ControlObjectClient_setTestMode", control, test)
        selected = not select or call("ControlObjectClient_selectWithValue", control, _value(value), returns=c_bool)
        done = selected and call("ControlObjectClient_operate", control, _value(value), c_uint64(0), returns=c_bool)
        cause = call("ControlObjectClient_getLastApplError", control, returns=_ApplError).add_cause
        call("ControlObjectClient_destroy", control)
        return None if done else cause

    def files(self, folder):
        entry, names = new("IedConnection_getFileDirectory", self._connection, ctypes.byref(self._error), folder), []
        while entry := call("LinkedList_getNext", entry, returns=c_void_p):
            names.append(call("FileDirectoryEntry_getFileName", new("LinkedList_getData", entry), returns=c_char_p))
        return sorted(names)

    def download(self, name):
        parts = []
        take = ctypes.CFUNCTYPE(c_bool, c_void_p, c_void_p, c_uint32)(
            lambda _, data, size: not parts.append(ctypes.string_at(data, size))
        )
        return None if self._request("getFile", name, take, None) else b"".join(parts)

    def delete(self, name):
        return not self._request("deleteFile", name)

    def _request(self, name, *args):
        call(f"IedConnection_{name}", self._connection, ctypes.byref(self._error), *args)
        return self._error.value


class _ApplError(ctypes.Structure):
    _fields_ = (("number", c_int32), ("error", c_int32), ("add_cause", c_int32))


def _value(value):
    kinds = {bool: "Boolean", int: "IntegerFromInt32", float: "Float", str: "VisibleString"}
    return new(f"MmsValue_new{kinds[type(value)]}", c_float(value) if isinstance(value, float) else value)
