"""What MkDocs adds to the pages: formulas, the gallery, and the estimators' shared options."""

import ast
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert

from torch_adapg import linear_model

DOCS = Path(__file__).parent
MATH = re.compile(r"^( *)```math\n(.*?)```$", re.DOTALL | re.MULTILINE)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "gallery/index.md":
        markdown += gallery()
    # Browsers draw MathML themselves, so formulas need no script.
    return MATH.sub(lambda found: found[1] + formula(found[2]), markdown)


def formula(latex: str) -> str:
    return convert(latex.strip(), display="block").replace("*", "&#42;")


def gallery() -> str:
    programs, helpers = [], []
    for path in sorted((DOCS.parent / "examples").glob("*.py")):
        source = path.read_text("utf-8")
        code = f"<details markdown><summary>{path.name}</summary>\n\n"
        code += f"```python\n{source}```\n\n</details>"
        if "__main__" in source:
            title, summary = path.stem.replace("_", " "), ast.get_docstring(ast.parse(source))
            programs += [f"## {title}", f"{summary}", f"![{title}]({path.stem}.png)", code]
        else:
            helpers.append(code)
    return "\n\n".join(["", *programs, "## What they share", *helpers])


class CompletedDocstrings(griffe.Extension):
    """An estimator's docstring gets its bases' arguments on import, which the source lacks."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if ".linear_model._estimators." in cls.path and cls.name in linear_model.__all__:
            cls.docstring.value = griffe.Docstring(getattr(linear_model, cls.name).__doc__).value
