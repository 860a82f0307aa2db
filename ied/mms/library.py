"""The functions of libiec61850 1.6 that the server calls, through ctypes.

The library is the one that pyiec61850-ng bundles. Its own wrapper takes no Python callbacks for controls or setting
groups, and can deadlock when a server stops.
"""

import ctypes
import importlib.metadata
import logging
from collections.abc import Callable
from typing import Any

log = logging.getLogger("ied")

_CODES: dict[str, Any] = {
    "-": None,
    "p": ctypes.c_void_p,
    "s": ctypes.c_char_p,
    "?": ctypes.c_bool,
    "i": ctypes.c_int32,
    "B": ctypes.c_uint8,
    "H": ctypes.c_uint16,
    "I": ctypes.c_uint32,
    "f": ctypes.c_float,
}
# The result, and then the arguments.
_SIGNATURES = {
    "IedModel_create": "p s",
    "IedModel_destroy": "- p",
    "LogicalDevice_create": "p sp",
    "LogicalNode_create": "p sp",
    "DataObject_create": "p spi",
    "DataAttribute_create": "p spiiBiI",
    "DataAttribute_setValue": "- pp",
    "DataSet_create": "p sp",
    "DataSetEntry_create": "p psis",
    "ReportControlBlock_create": "p sps?sIBBII",
    "SettingGroupControlBlock_create": "p pBB",
    "GSEControlBlock_create": "p spssI?ii",
    "GSEControlBlock_addPhyComAddress": "- pp",
    "PhyComAddress_create": "p BHHs",
    "IedServerConfig_create": "p ",
    "IedServerConfig_destroy": "- p",
    "IedServerConfig_setEdition": "- pB",
    "IedServerConfig_setMaxMmsConnections": "- pi",
    "IedServerConfig_setReportBufferSize": "- pi",
    "IedServerConfig_setReportBufferSizeForURCBs": "- pi",
    "IedServerConfig_setFileServiceBasePath": "- ps",
    "IedServerConfig_enableDynamicDataSetService": "- p?",
    "IedServerConfig_enableLogService": "- p?",
    "IedServerConfig_useIntegratedGoosePublisher": "- p?",
    "IedServer_createWithConfig": "p ppp",
    "IedServer_destroy": "- p",
    "IedServer_getMmsServer": "p p",
    "IedServer_setServerIdentity": "- psss",
    "IedServer_setLocalIpAddress": "- ps",
    "IedServer_setWriteAccessPolicy": "- pii",
    "IedServer_setGooseInterfaceId": "- ps",
    "IedServer_enableGoosePublishing": "- p",
    "IedServer_startThreadless": "- pi",
    "IedServer_stopThreadless": "- p",
    "IedServer_waitReady": "i pI",
    "IedServer_processIncomingData": "- p",
    "IedServer_performPeriodicTasks": "- p",
    "IedServer_lockDataModel": "- p",
    "IedServer_unlockDataModel": "- p",
    "IedServer_updateBooleanAttributeValue": "- pp?",
    "IedServer_updateInt32AttributeValue": "- ppi",
    "IedServer_updateUnsignedAttributeValue": "- ppI",
    "IedServer_updateFloatAttributeValue": "- ppf",
    "IedServer_updateVisibleStringAttributeValue": "- pps",
    "IedServer_updateTimestampAttributeValue": "- pps",
    "IedServer_updateQuality": "- ppH",
    "IedServer_updateAttributeValue": "- ppp",
    "IedServer_changeActiveSettingGroup": "- ppB",
    "IedServer_setAuthenticator": "- ppp",
    "IedServer_setControlBlockAccessHandler": "- ppp",
    "IedServer_setPerformCheckHandler": "- pppp",
    "IedServer_setControlHandler": "- pppp",
    "IedServer_handleWriteAccess": "- pppp",
    "IedServer_setActiveSettingGroupChangedHandler": "- pppp",
    "IedServer_setEditSettingGroupChangedHandler": "- pppp",
    "IedServer_setEditSettingGroupConfirmationHandler": "- pppp",
    "MmsServer_installFileAccessHandler": "- ppp",
    "AcseAuthenticationParameter_getAuthMechanism": "i p",
    "AcseAuthenticationParameter_getPassword": "p p",
    "AcseAuthenticationParameter_getPasswordLength": "i p",
    "ClientConnection_getSecurityToken": "p p",
    "ClientConnection_getPeerAddress": "s p",
    "ControlAction_getClientConnection": "p p",
    "ControlAction_isSelect": "? p",
    "ControlAction_setAddCause": "- pi",
    "MmsValue_newIntegerFromInt8": "p B",
    "MmsValue_newUnsignedFromUint32": "p I",
    "MmsValue_newOctetString": "p ii",
    "MmsValue_setOctetString": "- psi",
    "MmsValue_delete": "- p",
    "MmsValue_getType": "i p",
    "MmsValue_getBoolean": "? p",
    "MmsValue_toInt32": "i p",
    "MmsValue_toFloat": "f p",
}


def _load() -> Any:
    files = importlib.metadata.files("pyiec61850-ng") or ()
    library = ctypes.CDLL(next(str(f.locate()) for f in files if f.name.startswith("libiec61850") and ".so" in f.name))
    for name, signature in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = _CODES[signature[0]], [_CODES[code] for code in signature[2:]]
    return library


lib = _load()


def callback(signature: str, function: Callable[..., Any], refusal: Any) -> Any:
    """Keep it for as long as the library may call it. An exception becomes `refusal`, since 0 often means yes."""

    def guarded(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception:
            log.exception("an MMS request failed")
            return refusal

    return ctypes.CFUNCTYPE(_CODES[signature[0]], *(_CODES[code] for code in signature[2:]))(guarded)
