"""Equations and search that work in pages opened from the disk, with no network."""

import html
import json
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.offline")

# As pymdownx.arithmatex marks them in a page, and as a notebook leaves them in its text cells.
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
TEXT_CELL = re.compile(r'data-mime-type="text/markdown">.*?</div>', re.DOTALL)
DOLLARS = re.compile(r"(\$\$?)([^$]+)\1")
REMOTE = re.compile(r"""<(?:script|img|iframe)\b[^>]*\bsrc=["']?(?:https?:)?//[^\s>]+""")
MATHJAX = re.compile(r"<!-- Load mathjax -->.*?<!-- End of mathjax configuration -->", re.DOTALL)


def on_page_content(content, page, **_):
    """Turn LaTeX into MathML, which browsers typeset by themselves."""

    def typeset(match):
        mathml = convert(html.unescape(match[2]), display="block" if match[1] in ("div", "$$") else "inline")
        for command in re.findall(r">(\\\w+)<", mathml):
            log.warning(f"{page.file.src_uri}: cannot typeset {command}")
        return mathml

    content = TEXT_CELL.sub(lambda cell: DOLLARS.sub(typeset, cell[0]), MATHJAX.sub("", content))
    return MARKED.sub(typeset, content)


def on_post_page(output, page, **_):
    for tag in REMOTE.findall(output):
        log.warning(f"{page.file.src_uri} needs a network for {tag}")


def on_post_build(config):
    """A page on the disk may not start a worker from a file, but it may from a string: give it the search's as one."""
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text(encoding="utf-8"))
    (site / config.extra["polyfills"][0]).write_text(
        'if (location.protocol === "file:") window.Worker = class extends Worker {\n'
        f'  constructor() {{ super(URL.createObjectURL(new Blob([{source}], {{type: "text/javascript"}}))) }}\n'
        "}\n",
        encoding="utf-8",
    )
