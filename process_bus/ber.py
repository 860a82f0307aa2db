"""As much of the Basic Encoding Rules as GOOSE and SV use: one-octet tags and definite lengths."""


class Malformed(ValueError):
    """Octets that are not what they claim to be."""


def header(tag: int, length: int) -> bytes:
    if length < 0x80:
        return bytes((tag, length))
    if length < 0x100:
        return bytes((tag, 0x81, length))
    return bytes((tag, 0x82)) + length.to_bytes(2)


def element(tag: int, content: bytes) -> bytes:
    return header(tag, len(content)) + content


def integer(tag: int, value: int) -> bytes:
    """Two's complement in the fewest octets, so an unsigned value with its top bit set gains a zero."""
    if 0 <= value < 0x80:
        return bytes((tag, 1, value))
    size = (value if value >= 0 else ~value).bit_length() // 8 + 1
    return bytes((tag, size)) + value.to_bytes(size, signed=True)


def read(data: bytes, at: int) -> tuple[int, int, int]:
    """The tag of the element at `at`, and where its content starts and ends."""
    if at + 2 > len(data):
        raise Malformed("an element is cut short")
    tag, length, start = data[at], data[at + 1], at + 2
    if length & 0x80:
        size = length & 0x7F
        if not 1 <= size <= 4:
            raise Malformed("a length is indefinite or has more than 4 octets")
        length, start = int.from_bytes(data[start : start + size]), start + size
    if start + length > len(data):
        raise Malformed("an element is longer than what holds it")
    return tag, start, start + length


def elements(data: bytes) -> list[tuple[int, bytes]]:
    """The tag and content of each element in turn."""
    found, end, size = [], 0, len(data)
    while end < size:
        start = end + 2
        if start <= size and (length := data[end + 1]) < 0x80 and start + length <= size:  # The usual, short one.
            tag, end = data[end], start + length
        else:
            tag, start, end = read(data, end)
        found.append((tag, data[start:end]))
    return found
