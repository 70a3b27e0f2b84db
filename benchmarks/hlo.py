"""What a compiled GPU program does, read from its text.

A kernel's bytes are its operands and results, each once, and only as far as it slices them. Caches are
ignored.
"""

import math
import re
from typing import NamedTuple

NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
HEADER = re.compile(r"(ENTRY )?%(?P<name>\S+) \(.*\{")
LINE = re.compile(
    r"\s+(?P<root>ROOT )?%(?P<name>\S+) = (?P<type>.*?) "
    r"(?P<kind>[a-z][\w-]*)\((?P<inputs>.*?)\)(?P<rest>,.*)?"
)
NAME = re.compile(r"%([\w.-]+)")


class Counts(NamedTuple):
    launches: float = 0
    bytes: float = 0
    waits: float = 0  # a branch, or a turn of a loop of unknown length: the device asks the host

    def plus(self, other, times=1):
        return Counts(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))


def size(type_):
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", type_)
    return sum(int(bits or 8) // 8 * math.prod(int(n) for n in axes.split(",") if n) for bits, axes in arrays)


class Module:
    def __init__(self, text):
        self.parts = {}
        for line in text.splitlines():
            if header := HEADER.fullmatch(line):
                part = self.parts[header["name"]] = {}
                self.entry = header["name"] if header[1] else getattr(self, "entry", None)
            elif match := LINE.fullmatch(line):
                part[match["name"]] = match

    def counts(self, name=None):
        """Of one call. A loop of unknown length counts as one turn, and a branch as all its arms."""
        total = Counts()
        part = self.parts[name or self.entry]
        for instruction in part.values():
            rest = instruction["rest"] or ""
            if instruction["kind"] == "while":
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                body = self.counts(re.search(r"body=%([\w.-]+)", rest)[1])
                total = total.plus(body, int(turns[1])) if turns else total.plus(body).plus(Counts(waits=1))
            elif instruction["kind"] in ("conditional", "call"):
                total = total.plus(Counts(waits=instruction["kind"] == "conditional"))
                for inner in set(NAME.findall(rest)) & set(self.parts):
                    total = total.plus(self.counts(inner))
            elif instruction["kind"] not in NO_KERNEL:
                total = total.plus(Counts(1, self._moved(instruction, part)))
        return total

    def _moved(self, kernel, part):
        if kernel["kind"] != "fusion":
            return size(kernel["type"]) + sum(
                size(part[name]["type"]) for name in NAME.findall(kernel["inputs"])
            )
        inside = self.parts[re.search(r"calls=%([\w.-]+)", kernel["rest"])[1]]
        root = next(instruction for instruction in inside.values() if instruction["root"])
        return _written(root, inside) + sum(
            _read(instruction, inside)
            for instruction in inside.values()
            if instruction["kind"] == "parameter"
        )

    def rough_products(self):
        """Products of float32 that may run in TF32, and anything in 16 bits."""
        lines = [instruction for part in self.parts.values() for instruction in part.values()]
        products = [
            instruction[0]
            for instruction in lines
            if (
                instruction["kind"] in ("dot", "convolution")
                or re.search("cublas|cudnn", instruction["rest"] or "")
            )
            and "f32" in instruction["type"]
        ]
        rough = [line for line in products if not re.search("highest.*highest", line, re.I)]
        return rough + [
            instruction[0] for instruction in lines if re.search(r"\bb?f16\[", instruction["type"])
        ]


def _read(value, inside):
    """The bytes that a fused kernel reads of a value: all of them, unless it only takes slices."""
    full_size = size(value["type"])
    pieces = 0
    for user in inside.values():
        inputs = NAME.findall(user["inputs"])
        if value["name"] not in inputs:
            continue
        if user["kind"] == "bitcast":
            pieces += _read(user, inside)
        elif inputs[0] != value["name"] or "slice" not in user["kind"]:
            return full_size
        elif user["kind"] != "dynamic-update-slice":  # that one is in place
            pieces += size(user["type"])
    return min(pieces, full_size)


def _written(value, inside):
    inputs = [inside[name] for name in NAME.findall(value["inputs"])]
    if value["kind"] in ("tuple", "bitcast"):
        return sum(_written(instruction, inside) for instruction in inputs)
    return size((inputs[1] if value["kind"] == "dynamic-update-slice" else value)["type"])
