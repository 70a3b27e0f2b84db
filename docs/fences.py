"""For the reference: fence the examples in docstrings, whose >>> Markdown would take for a quotation."""

import re
from typing import Any

import griffe

EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
FLAGS = re.compile(r" *# doctest: .*")


class Fences(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub("```pycon\n\\g<0>\n```", FLAGS.sub("", obj.docstring.value))
