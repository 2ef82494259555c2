"""The protocol's lines: one self-closing XML element each. Clients are lax about XML, in both directions."""

import re
from collections.abc import Mapping
from typing import NamedTuple

_COMMAND = re.compile(r"\s*<\s*(GET|SET)\s+(.*?)/>\s*", re.DOTALL)
_ATTRIBUTE = re.compile(r"""\b(\w{1,32})\s*=\s*(?:"([^"]*)"|'([^']*)')""")
# PyGaze puts a marker's text between the quotes as it is, with any quotes and line breaks of its own.
_MARKER_START = '<SET ID="USER_DATA" VALUE="'
_MARKER_END = re.compile(r'"\s{0,8}(?:DUR="(\d{1,9})"\s{0,8})?/>\s{0,8}\Z')
_REFERENCE = re.compile(r"&(?:(amp|lt|gt|quot|apos)|#(\d{1,7})|#x([0-9a-fA-F]{1,6}));")
_NAMED = {"amp": "&", "lt": "<", "gt": ">", "quot": '"', "apos": "'"}
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ufffe\uffff]")


class Command(NamedTuple):
    verb: str  # GET or SET
    name: str
    values: dict[str, str]


def is_unfinished(text: str) -> bool:
    """Whether this is a marker whose text goes on in the next line."""
    return text.startswith(_MARKER_START) and not text.rstrip().endswith("/>")


def parse(text: str) -> Command | None:
    if text.startswith(_MARKER_START) and (end := _MARKER_END.search(text, len(_MARKER_START))):
        values = {"VALUE": _unescape(text[len(_MARKER_START) : end.start()])}
        return Command("SET", "USER_DATA", values | ({"DUR": end[1]} if end[1] else {}))
    if (match := _COMMAND.fullmatch(text.strip())) is None:
        return None
    values = {
        key.upper(): _unescape(double or single) for key, double, single in _ATTRIBUTE.findall(match[2])
    }
    name = values.pop("ID", "").upper()
    return Command(match[1], name, values) if re.fullmatch(r"\w{1,64}", name, re.ASCII) else None


def escape(text: str) -> str:
    """As ASCII, since clients decode each piece that they receive on its own."""
    text = _UNPRINTABLE.sub(" ", text)
    for name in ("amp", "lt", "gt", "quot"):
        text = text.replace(_NAMED[name], f"&{name};")
    return text.encode("ascii", "xmlcharrefreplace").decode()


def reply(tag: str, name: str, values: Mapping[str, object]) -> bytes:
    """A space or an equals sign in a value would jam PsychoPy's parser, so they go as references."""
    fields = {"ID": name, **values}
    texts = (escape(str(value)).replace(" ", "&#32;").replace("=", "&#61;") for value in fields.values())
    attributes = "".join(f'{key}="{text}" ' for key, text in zip(fields, texts, strict=True))
    return f"<{tag} {attributes}/>\r\n".encode()


def record(attributes: str) -> bytes:
    """Padded to a multiple of four bytes. PyGaze reads 4096 at a time, and dies of a lone line ending."""
    return f"<REC {attributes} {' ' * (-(len(attributes) + 10) % 4)}/>\r\n".encode()


def _unescape(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        if match[1]:
            return _NAMED[match[1]]
        code = int(match[2]) if match[2] else int(match[3], 16)
        return chr(code) if 0 < code < 0xD800 or 0xE000 <= code <= 0x10FFFF else match[0]

    return _REFERENCE.sub(character, text)
