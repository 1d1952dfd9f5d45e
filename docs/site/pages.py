"""The pages that MkDocs does not find in docs/: the README, and the files that the manual links to."""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
LINKED_FOLDERS = ("configs", "train")


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")}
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
    return re.sub(rf"\]\((?:\.\./)*((?:{'|'.join(LINKED_FOLDERS)})(?:/[^)]+)?)\)", rf"]({source}/\1.md)", markdown)
