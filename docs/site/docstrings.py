"""Completes each docstring for the reference: the arguments that a base class explains, and examples as plain code."""

import doctest
import re
import textwrap

import griffe

ARGS = re.compile(r"^Args:\n((?: {4}.*\n?)+)", re.MULTILINE)
ARGUMENT = re.compile(r"^ {4}(\*{0,2}\w+(?:, \w+)*): (.*(?:\n {8}.*)*)", re.MULTILINE)
EXAMPLE = re.compile(r"^Examples?:\n((?: {4}.*\n?|\n)+)", re.MULTILINE)


class Complete(griffe.Extension):
    def on_object(self, *, obj, **_):
        if obj.docstring is not None:
            obj.docstring.value = EXAMPLE.sub(as_code, with_all_arguments(obj))


def with_all_arguments(obj):
    """The docstring, with one line under Args for each argument, in the order of the signature."""
    text, explained = obj.docstring.value, {}
    for source in [*reversed(obj.mro() if obj.is_class else []), obj]:
        section = source.docstring and ARGS.search(source.docstring.value)
        for names, explanation in ARGUMENT.findall(section[1]) if section else []:
            explained |= dict.fromkeys(names.lstrip("*").split(", "), explanation)
    names = [each.name for each in getattr(obj, "parameters", []) if each.name in explained]
    if not names:
        return text
    section = "Args:\n" + "".join(f"    {name}: {explained[name]}\n" for name in names)
    if ARGS.search(text):
        return ARGS.sub(lambda _: section, text)
    return re.sub(r"^(?=Examples?:)|\Z", lambda _: f"\n\n{section}\n", text, count=1, flags=re.MULTILINE)


def as_code(section):
    """An example without its prompts, and with its output as comments, so that it can be pasted into a script."""
    examples = doctest.DocTestParser().get_examples(section[1])
    code = "".join(each.source + textwrap.indent(each.want, "# ") for each in examples)
    return f"**Example:**\n\n```python\n{code}```\n\n" if examples else section[0]
