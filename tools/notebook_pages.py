"""A MkDocs hook that runs the notebooks in examples/ and makes a page of each."""

import base64
import html
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from run_notebooks import run_notebook

_log = logging.getLogger("mkdocs.hooks.notebook_pages")
# Sources link to files as they lie in the repository, so that the links work there too.
_NOTEBOOK_LINK = re.compile(r"\]\((?:\.\./examples/)?(\w+)\.ipynb")
_MANUAL_LINK = "](../docs/"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted((Path(config.config_file_path).parent / "examples").glob("*.ipynb")):
        if config.extra["run_notebooks"]:
            _log.info("Running %s", path.name)
            notebook = run_notebook(path)
        else:
            notebook = nbformat.read(path, as_version=4)
        pictures: dict[str, bytes] = {}
        text = "\n\n".join(_blocks(notebook, path, pictures))
        files.append(File.generated(config, f"{path.stem}.md", content=text))
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
        for name, picture in pictures.items():
            files.append(File.generated(config, name, content=picture))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _NOTEBOOK_LINK.sub(r"](\1.md", markdown).replace(_MANUAL_LINK, "](")


def _blocks(notebook: nbformat.NotebookNode, path: Path, pictures: dict[str, bytes]) -> Iterator[str]:
    """Yield the page's Markdown, and add the pictures that it shows to ``pictures``."""
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            yield cell.source
            continue
        yield f"```python\n{cell.source}\n```"
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if output.get("name") == "stderr":
                _log.info("%s wrote to standard error: %s", path.name, output.text)
            elif "image/png" in data:
                name = f"notebooks/{path.stem}_{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode(data["image/png"])
                yield f"![The plot that the code above draws]({name})"
            elif "text/html" in data:
                yield f'<div class="output">{data["text/html"]}</div>'
            else:
                text = output.get("text") or data.get("text/plain", "")
                yield f'<pre class="output">{html.escape(text.rstrip())}</pre>'
    yield f"[Download this notebook](notebooks/{path.name})"
