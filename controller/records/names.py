"""Headings and tags, and the names by which a user may ask for them."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_UNIT_AFTER_A_COMMA = re.compile(r"(.+?), ([^\s,]{0,6}[%°/][^\s,]{0,6})(?: \(.*\))?")
_ENDINGS = re.compile(r"\.(PV|Output)$")
_VALUE_ENDING = re.compile(r"[ ._/]value ?y?$", re.IGNORECASE)


def plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).split())


def _without_unit(heading: str) -> str:
    match = _UNIT_AFTER_A_COMMA.fullmatch(heading) or _UNIT.fullmatch(heading)
    return match[1] if match else heading


def bare(heading: str) -> str:
    return _ENDINGS.sub("", _without_unit(heading))


def unit_in(heading: str) -> str:
    match = _UNIT_AFTER_A_COMMA.fullmatch(heading) or _UNIT.fullmatch(heading)
    return match[2].strip() if match else ""


def stem(heading: str) -> str:
    return _VALUE_ENDING.sub("", bare(heading))


def _leaf(heading: str) -> str:
    return re.split(r"[./\\:=|\]]", stem(heading.partition("{")[0]))[-1].strip('"')


def _ending(heading: str) -> str:
    match = _ENDINGS.search(_without_unit(heading))
    return match[1] if match else ""


def matches(name: str, headings: Sequence[str]) -> list[int]:
    """The closest fits: the whole heading, then without its unit, then the last part of a path such as `PLC/Valve`."""
    wanted = plain(name)
    for forms in ((str, bare), (stem,), (_leaf,), (_ending,))[: 1 if name.isdecimal() else None]:
        for fold in (str, str.casefold):
            for form in forms:
                if found := [n for n, text in enumerate(headings) if text and fold(plain(form(text))) == fold(wanted)]:
                    return found
    return []


def identifier(heading: str, column: int) -> str:
    letters = unicodedata.normalize("NFKD", bare(heading)).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "_", letters).strip("_")[:60]
    return name if name[:1].isalpha() else f"x{name}" if name else f"column_{column + 1}"
