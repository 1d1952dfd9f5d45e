"""The API reference, with a page for each topic of reference.yml."""

import inspect
import json
import re
from operator import attrgetter
from pathlib import Path

import yaml
from mkdocs.structure.files import File
from mkdocs.utils import get_relative_url

import torchura as ura

TOPICS = yaml.safe_load(Path(__file__).with_suffix(".yml").read_text(encoding="utf-8"))
LISTED = [name for names in TOPICS.values() for name in names]
BASES = (ura.Detector, ura.Denoiser, ura.Codebook, ura.Channel, ura.Delays)
HOOKS = "For subclassers"
OPENINGS = {HOOKS: "What a class of your own defines or may call. [Extending](../extending.md) shows how."}
OPENING = "The examples run after `import torch` and `import torchura as ura`."
FRONT_MATTER = "---\nsearch: {boost: 0.3}\n---"  # a search should lead to the guide first
CODE = re.compile(r"<code>(?:ura\.)?([\w.]+)</code>(?![^<]*</(?:a|h\d)>)")  # outside links and headings


def on_config(config):
    config.nav.insert(-1, {"API reference": [{topic: path_of(topic)} for topic in TOPICS]})


def on_files(files, config):
    for topic, names in TOPICS.items():
        parts = [FRONT_MATTER, f"# {topic}", OPENINGS.get(topic, OPENING), *(entry(name, topic) for name in names)]
        files.append(File.generated(config, path_of(topic), content="\n\n".join(parts)))
    return files


def on_page_content(content, page, **_):
    """Link the name of each class to its entry. A function's name may also be that of a command or an argument."""
    urls = {
        name.rpartition(".")[2]: f"{path_of(topic).removesuffix('.md')}.html#{identifier(name)}"
        for topic, names in TOPICS.items()
        for name in names
        if inspect.isclass(attrgetter(name)(ura))
    }

    def linked(code):
        return f'<a href="{get_relative_url(urls[code[1]], page.url)}">{code[0]}</a>' if code[1] in urls else code[0]

    return CODE.sub(linked, content)


def path_of(topic):
    return f"reference/{topic.lower().replace(' ', '-')}.md"


def identifier(name):
    """Where a name is defined."""
    owner, _, member = name.rpartition(".")
    if owner and inspect.isclass(attrgetter(owner)(ura)):
        return f"{identifier(owner)}.{member}"
    thing = attrgetter(name)(ura)
    return f"{thing.__module__}.{thing.__name__}"


def entry(name, topic):
    """The directive by which mkdocstrings shows one name."""
    elsewhere = [each.removeprefix(f"{name}.") for each in LISTED if each.startswith(f"{name}.")]
    options = {"heading": name, "toc_label": name, "filters": ["!^_", *(f"!^{each}$" for each in elsewhere)]}
    if topic != HOOKS and inspect.isclass(thing := attrgetter(name)(ura)) and issubclass(thing, BASES):
        options["members"] = False
    return f"::: {identifier(name)}\n    options: {json.dumps(options)}"
