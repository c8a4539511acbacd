"""Gives each estimator's docstring the arguments and attributes that its bases describe."""

import inspect
import re

SECTION = re.compile(r"^(Args|Attributes|Examples):\n((?:    .*\n)+)", re.MULTILINE)
ENTRY = re.compile(r"^    (\w+).*\n(?:        .*\n)*", re.MULTILINE)


def complete_docstring(estimator: type) -> None:
    own = _docstring(estimator)
    entries: dict[str, dict[str, str]] = {"Args": {}, "Attributes": {}}
    for base in estimator.__mro__:
        sections = dict(SECTION.findall(_docstring(base)))
        for title, found in entries.items():
            for entry in ENTRY.finditer(sections.get(title, "")):
                found.setdefault(entry[1], entry[0])
    shared = "".join(f"{title}:\n{''.join(found.values())}\n" for title, found in entries.items())
    summary = SECTION.split(own)[0]
    examples = dict(SECTION.findall(own)).get("Examples", "")
    estimator.__doc__ = f"{summary}{shared}Examples:\n{examples}"


def _docstring(kind: type) -> str:
    return inspect.cleandoc(kind.__doc__ or "") + "\n"
