"""The keys and values of INI and XML headers."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from distct.errors import InputError


class HeaderEntry(NamedTuple):
    """One value of a header, and its line. An entry with no key only opens its section."""

    line: int
    section: str
    key: str
    value: str


def normalised_key(name: str) -> str:
    """A key or a heading without what varies in its spelling: letter case, spaces and signs."""
    return re.sub(r"[^a-z0-9/]", "", name.lower().replace("\u00b5", "u").replace("\u03bc", "u"))


def ini_entries(content: str) -> Iterator[HeaderEntry]:
    """The lines of `key = value` under their `[section]`, without quotes."""
    section = ""
    for n, line in enumerate(content.split("\n"), start=1):
        key, equals, value = line.strip().partition("=")
        if heading := re.match(r"\[(.*?)\]", key):
            yield HeaderEntry(n, section := heading[1], "", "")
        elif equals and not key.startswith((";", "#")):
            yield HeaderEntry(n, section, key, value.strip().rstrip(";").strip().strip('"'))


def xml_entries(path: Path, content: str) -> list[HeaderEntry]:
    """Every attribute, in the section "element" and again in the section "parent element"."""
    parser, opened, entries = expat.ParserCreate(), list[str](), list[HeaderEntry]()

    def start(name: str, attributes: dict[str, str]) -> None:
        opened.append(name)
        for section in (name, " ".join(opened[-2:])):
            for key, value in attributes.items():
                entries.append(HeaderEntry(parser.CurrentLineNumber, section, key, value.strip()))

    def refuse_entities(*_: object) -> NoReturn:
        raise InputError(f"{path} declares an XML entity, which no scanner does. Remove it.")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: opened.pop()
    parser.EntityDeclHandler = refuse_entities  # Entities can swell a small file beyond any memory.
    try:
        # The content is decoded already, so whatever encoding it declares no longer holds.
        parser.Parse(re.sub(r"<\?xml [^>\n]*>", "", content, count=1, flags=re.IGNORECASE), True)
    except expat.ExpatError as error:
        raise InputError(f"{path} is cut short, or is not valid XML: {error}.") from None
    return entries
