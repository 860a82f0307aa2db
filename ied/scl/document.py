"""Opens an SCL file of any edition. Nothing outside the file is ever read."""

from pathlib import Path

from lxml import etree

from ied.files import InputError
from sv_ingest.text import read_bytes

MAX_BYTES = 256 << 20

Element = etree._Element


def read_scl(path: Path) -> Element:
    """The root. SCL's own elements lose their namespace, so that vendors' private ones never match a path."""
    parser = etree.XMLParser(
        resolve_entities=False, no_network=True, load_dtd=False, remove_comments=True, remove_pis=True
    )
    try:
        root = etree.fromstring(read_bytes(path, MAX_BYTES).lstrip(), parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"{path}: not well-formed XML: {' '.join(str(error.msg).split())}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    namespace, _, name = str(root.tag).rpartition("}")
    if name != "SCL":
        raise InputError(f"{path}: line {root.sourceline}: XML, but its root is {name[:40]}, not SCL")
    if (dtd := root.getroottree().docinfo.internalDTD) is not None and dtd.entities():
        raise InputError(f"{path}: declares XML entities, which SCL has no use for and which are not expanded")
    if namespace:
        for element in root.iter(namespace + "}*"):
            element.tag = str(element.tag)[len(namespace) + 1 :]
    return root
