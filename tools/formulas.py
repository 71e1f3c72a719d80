"""A MkDocs hook that turns formulas into MathML, which browsers show with no script or download."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

_log = logging.getLogger("mkdocs.hooks.formulas")
# What the arithmatex extension makes of $...$ and $$...$$.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# The converter passes on what it does not know: a command, or the & of an environment.
_UNCONVERTED = re.compile(r">(\\[A-Za-z]+|&|&amp;)<")
_FUNCTION = re.compile(r"<mi>(ln|log|exp)</mi>")


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def replace(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        mathml = _to_mathml(latex, "block" if tag == "div" else "inline")
        for unknown in _UNCONVERTED.findall(mathml):
            _log.warning("%s: cannot convert %s in the formula %s", page.file.src_uri, unknown, latex)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return _FORMULA.sub(replace, content)


def _to_mathml(latex: str, display: str) -> str:
    # The converter knows this environment only by its other name.
    mathml = convert(latex.replace("{aligned}", "{align*}"), display=display)
    # Few fonts have its sign for \setminus, and it leaves no space around a function's name.
    mathml = mathml.replace("&#x029F5;", "&#x02216;")
    return _FUNCTION.sub(r'<mo lspace="0.1em" rspace="0.17em">\1</mo>', mathml)
