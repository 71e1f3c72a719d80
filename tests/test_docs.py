"""The code in the README and the manual runs and prints what they say, and the notebooks are tidy."""

import doctest
import json
import re
import sys
import textwrap
import types
from pathlib import Path
from typing import NamedTuple

import matplotlib
import pytest
from matplotlib import pyplot as plt
from pgmpy import config

ROOT = Path(__file__).parent.parent
TORCH_PAGE = ROOT / "docs" / "torch.md"
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1``` *$", re.MULTILINE | re.DOTALL)
MACHINE_PATH = re.compile(r"/(home|Users|root|tmp|work)/|site-packages|[A-Z]:\\")


class Example(NamedTuple):
    code: str
    printed: str | None


def examples_in(text):
    """Return the Python blocks, each padded so that a traceback gives its line in the page."""
    blocks, examples = list(FENCE.finditer(text)), []
    for block, after in zip(blocks, [*blocks[1:], None], strict=False):
        if block[2] == "python":
            has_output = after and after[2] == "text" and not text[block.end() : after.start()].strip()
            code = "\n" * text.count("\n", 0, block.start(3)) + textwrap.dedent(block[3])
            examples.append(Example(code, textwrap.dedent(after[3]) if has_output else None))
    return examples


def matches(expected, printed):
    def trimmed(text):
        return "\n".join(line.rstrip() for line in text.strip("\n").splitlines()) + "\n"

    return doctest.OutputChecker().check_output(trimmed(expected), trimmed(printed), doctest.ELLIPSIS)


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if examples_in(page.read_text(encoding="utf-8")) and page != TORCH_PAGE
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    run_page(page, tmp_path, monkeypatch, capsys)


def run_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # A page may switch the bars off, which must not reach other tests.
    monkeypatch.setattr(config, "SHOW_PROGRESS", config.SHOW_PROGRESS)
    monkeypatch.setitem(sys.modules, "__main__", script := types.ModuleType("__main__"))
    matplotlib.use("agg")
    for code, expected in examples_in(page.read_text(encoding="utf-8")):
        exec(compile(code, str(page), "exec"), vars(script))
        printed = capsys.readouterr().out
        assert expected is None or matches(expected, printed), f"{code.strip()}\n\nprinted:\n{printed}"
    plt.close("all")


def test_only_a_text_block_that_follows_directly_is_output():
    page = "```python\na\n```\n\n```text\n1\n```\n```python\nb\n```\nProse.\n```text\n2\n```\n"
    assert examples_in(page) == [Example("\na\n", "1\n"), Example("\n" * 8 + "b\n", None)]


def test_only_an_ellipsis_hides_a_difference():
    assert matches("took ... s\n", "took 0.3 s  \n")
    assert not matches("bound 1.5\n", "bound 1.6\n")


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_is_stored_with_clean_output(path):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        text = "".join(output.get("text") or output.get("data", {}).get("text/plain", ""))
        assert output["output_type"] != "error" and output.get("name") != "stderr", text
        assert not MACHINE_PATH.search(text)
    assert f" {path.stem}.md\n" in (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
