"""The pages that MkDocs does not find in docs/: the README, the reference, and the files that the manual links to."""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

import torchura

ROOT = Path(__file__).parents[2]
NAMESPACES = {
    "torchura": torchura,
    "scenarios": torchura.scenarios,
    "theory": torchura.theory,
    "training": torchura.training,
}
LINKED_FOLDERS = ("configs", "train")


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")}
    shown = set()
    for name, namespace in NAMESPACES.items():
        members = [getattr(namespace, each) for each in sorted(namespace.__all__, key=str.lower)]
        entries = [f"::: {each.__module__}.{each.__name__}" for each in members if callable(each) and each not in shown]
        shown.update(filter(callable, members))
        pages[f"reference/{name}.md"] = "\n\n".join([f"# {namespace.__name__.replace('.system', '')}", *entries])
    for folder in LINKED_FOLDERS:
        paths = [path for path in sorted((ROOT / folder).iterdir()) if path.is_file()]
        for path in paths:
            text = path.read_text(encoding="utf-8")
            pages[f"source/{folder}/{path.name}.md"] = f"# {folder}/{path.name}\n\n```{path.suffix[1:]}\n{text}```\n"
        links = [f"- [{path.name}]({folder}/{path.name}.md)" for path in paths]
        pages[f"source/{folder}.md"] = "\n".join([f"# {folder}/", "", *links])
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Point each link to a config or a recipe at its page. One whose file is missing then fails the build."""
    if page.file.src_uri.startswith("source/"):
        return markdown
    source = posixpath.relpath("source", posixpath.dirname(page.file.src_uri) or ".")
    return re.sub(rf"\]\((?:\.\./)?((?:{'|'.join(LINKED_FOLDERS)})(?:/[^)]+)?)\)", rf"]({source}/\1.md)", markdown)
