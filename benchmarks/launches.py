"""What one call of a compiled GPU program does, read from the compiler's final HLO."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

# These only name memory, and run nothing.
IDLE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "partition-id")
INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")
ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Cost(NamedTuple):
    """`open_loops` have no fixed length, and count as one pass."""

    launches: int = 0
    bytes: int = 0
    open_loops: int = 0

    def plus(self, other, times=1):
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


class Instruction(NamedTuple):
    bytes: int
    operation: str
    operands: list
    attributes: str

    def called(self, keys):
        """The computations that are named under these keys."""
        values = re.findall(rf"\b(?:{keys})=(\{{.*?\}}|\S+)", self.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(values))


class Program:
    def __init__(self, text):
        self.computations = defaultdict(dict)
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                current = self.computations[header[2]]
                if header[1]:
                    self.entry = header[2]
            elif found := INSTRUCTION.match(line):
                name, shape, operation, operands, attributes = found.groups("")
                operands = re.findall(r"%([\w.-]+)", operands)
                current[name] = Instruction(_bytes(shape), operation, operands, attributes)

    def cost(self, name=None, branch=min):
        """Of a computation, by default the whole. `branch=max` takes every slow route."""
        instructions, total = self.computations[name or self.entry], Cost()
        for each in instructions.values():
            if each.operation == "while":
                body = self.cost(*each.called("body"), branch)
                if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', each.attributes):
                    total = total.plus(body, int(trips[1]))
                else:
                    total = total.plus(body).plus(Cost(open_loops=1))
            elif each.operation in ("call", "conditional"):
                names = each.called(r"to_apply|\w+_computations?")
                total = total.plus(branch(self.cost(name, branch) for name in names))
            elif each.operation not in IDLE:
                total = total.plus(Cost(1, self._traffic(each, instructions)))
        return total

    def open_loop(self):
        """The cost of one pass of the program's largest loop of unknown length."""
        return max(
            self.cost(*each.called("body"))
            for each in self.computations[self.entry].values()
            if each.operation == "while" and "known_trip_count" not in each.attributes
        )

    def _traffic(self, launch, neighbours):
        """Each operand is read once and each result written once, but a slice only in part."""
        total = launch.bytes + sum(neighbours[name].bytes for name in launch.operands)
        for body in map(self.computations.get, launch.called("calls")):
            for each in body.values():
                source = body[each.operands[0]] if each.operands else None
                if source is None or source.operation != "parameter":
                    continue
                if each.operation == "dynamic-slice":
                    total -= source.bytes - each.bytes
                elif each.operation == "dynamic-update-slice":
                    total -= 2 * source.bytes - body[each.operands[1]].bytes
        return max(total, 0)


def _bytes(shape):
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in ARRAY.findall(shape)
    )
