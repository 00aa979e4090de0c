"""How the time to read, link and export a workflow grows from 100 to 1,000 modules. In step with size is 10.

Usage: python benchmarks/descriptions.py
"""

import json
import sys
import timeit

from aifu_server.model.datatypes import parse_type
from aifu_server.model.descriptions import export, read_description
from aifu_server.model.graph import Port, Signature
from aifu_server.model.linking import link

WORST_RATIO = 20
TEXT = parse_type("string")
STEP = Signature("step", (Port("text", TEXT), Port("earlier", TEXT, 2, optional=True)), (Port("Output", TEXT),))


class OneModule:
    def find(self, name, within):
        return STEP

    def names(self, within):
        return [STEP.name]


def chain(size):
    steps = [f"m{n}.Output -> m{n + 1}.text" for n in range(size - 1)]
    return ["In -> m0.text", *steps, f"m{size - 1}.Output -> Out"]


def fan(size):
    return [channel for n in range(size) for channel in (f"In -> m{n}.text", f"m{n}.Output -> Out{n}")]


def cycles(size):
    return [*chain(size), *(f"m{n + 1}.Output -> m{n}.earlier" for n in range(size - 1))]


def seconds(shape, size, standard):
    data = json.dumps({"name": "large", "channels": shape(size)}).encode()
    if standard:
        data = json.dumps(export(link(read_description(data), OneModule()))).encode()
    return min(timeit.repeat(lambda: export(link(read_description(data), OneModule())), number=1, repeat=7))


def main():
    print(f"{'shape':<8}{'form':<10}{'100':>9}{'1,000':>10}{'ratio':>7}")
    ratios = []
    for shape in (chain, fan, cycles):
        for form in ("short", "standard"):
            small, large = (seconds(shape, size, form == "standard") for size in (100, 1000))
            ratios.append(large / small)
            print(f"{shape.__name__:<8}{form:<10}{small * 1000:6.1f} ms{large * 1000:7.1f} ms{ratios[-1]:7.1f}")
    return int(max(ratios) > WORST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
