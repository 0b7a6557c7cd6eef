"""Count what one trip of a loop costs a GPU, from the text of XLA's optimised program."""

import math
import re
from typing import NamedTuple

_FREE = {"parameter", "get-tuple-element", "tuple", "bitcast", "constant"}
_FREE |= {"after-all", "opt-barrier", "add-dependency"}


class Cost(NamedTuple):
    launches: int = 0
    waits: int = 0  # for the host, which reads each predicate
    entries: int = 0  # read or written


class _Instruction(NamedTuple):
    types: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def entries(self) -> int:
        shapes = re.findall(r"\w+\[([\d,]*)\]", self.types)
        return sum(math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes)

    def called(self, *keys: str) -> list[str]:
        found = re.findall(rf"(?:{'|'.join(keys)})=(\{{.*?\}}|\S+)", self.attributes)
        return re.findall(r"%([\w.\-]+)", " ".join(found))


def _total(*costs: Cost) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))


class Program:
    def __init__(self, text: str) -> None:
        self._computations: dict[str, dict[str, _Instruction]] = {}
        for line in text.splitlines():
            if head := re.match(r"(?:ENTRY )?%(\S+) \(.*\{$", line):
                own = self._computations[head[1]] = {}
            elif row := re.match(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(.*)", line):
                operands = re.findall(r"%([\w.\-]+)", row[4])
                own[row[1]] = _Instruction(row[2], row[3], operands, row[5])

    def trip(self) -> Cost:
        """Of the loop whose own kernels move the most, with its test.

        A loop of unknown length within it makes one trip, and a branch takes its cheapest side.
        """

        def moved(loop: _Instruction) -> int:
            body = self._computations[loop.called("body")[0]]
            return sum(self._moved(i) for i in body.values() if i.opcode == "fusion")

        everything = (i for own in self._computations.values() for i in own.values())
        loop = max((i for i in everything if i.opcode == "while"), key=moved)
        return _total(self._of(*loop.called("body")), self._test(loop))

    def _test(self, loop: _Instruction) -> Cost:
        return _total(self._of(*loop.called("condition")), Cost(waits=1))

    def _of(self, name: str) -> Cost:
        own = self._computations[name]
        return _total(Cost(), *(self._cost(i, own) for i in own.values() if i.opcode not in _FREE))

    def _cost(self, instruction: _Instruction, peers: dict[str, _Instruction]) -> Cost:
        if instruction.opcode == "while":
            body = self._of(*instruction.called("body"))
            if known := re.search(r'known_trip_count":\{"n":"(\d+)', instruction.attributes):
                return _total(*[body] * int(known[1]))
            return _total(body, *[self._test(instruction)] * 2)
        if instruction.opcode == "conditional":
            sides = instruction.called("branch_computations", "(?:true|false)_computation")
            return _total(min(map(self._of, sides)), Cost(waits=1))
        if instruction.opcode == "fusion":
            return Cost(1, 0, self._moved(instruction))
        read = sum(peers[name].entries for name in set(instruction.operands))
        return Cost(1, 0, read + instruction.entries)

    def _moved(self, fusion: _Instruction) -> int:
        """An input that is only sliced is read in part, and an update in place writes in part."""
        own, moved = self._computations[fusion.called("calls")[0]], fusion.entries
        for name, whole in own.items():
            if whole.opcode == "parameter":
                users = [user for user in own.values() if name in user.operands]
                moved += min(whole.entries, sum(_read(name, user, own) for user in users))
            elif whole.opcode == "dynamic-update-slice":
                moved += own[whole.operands[1]].entries - whole.entries
        return moved


def _read(name: str, user: _Instruction, peers: dict[str, _Instruction]) -> int:
    if user.opcode == "dynamic-update-slice" and user.operands[0] == name:
        return 0
    return user.entries if user.opcode in ("slice", "dynamic-slice") else peers[name].entries
