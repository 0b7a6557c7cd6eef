"""Control flow that is written once, and runs either on the host or inside one program.

On the host each piece is compiled when it is first reached, so a branch that is not taken costs
nothing, and its two sides need not have the same structure.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcg._base import flow
from jaxcg._base.checks import is_tracing
from jaxcg._drive.programs import Programs

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class OnHost:
    programs: Programs

    def call(self, function: Callable[..., T], *args: Any, **keywords: Any) -> T:
        return self.programs.call(function, *args, **keywords)

    def read(self, scalars: T) -> T:
        return jax.device_get(scalars)

    def when(self, flag: Any, then: Callable[["Control", T], T], value: T) -> T:
        return then(self, value) if flag else value

    def repeat(self, going: Callable[[T], Any], once: Callable[[T], T], value: T) -> T:
        while going(value):
            value = once(value)
        return value


@dataclasses.dataclass(frozen=True)
class InProgram:
    active: Any = True  # under vmap a lane also runs the branches that only others take

    def call(
        self, function: Callable[..., T], *args: Any, donate: bool = False, **static: Any
    ) -> T:
        return function(*args, **static)

    def read(self, scalars: T) -> T:
        return scalars

    def when(self, flag: Any, then: Callable[["Control", T], T], value: T) -> T:
        taken = self.active & flag
        return flow.when(taken, lambda value: then(InProgram(active=taken), value), value)

    def repeat(self, going: Callable[[T], Any], once: Callable[[T], T], value: T) -> T:
        return flow.while_loop(lambda value: self.active & going(value), once, value)


Control = OnHost | InProgram


def control_for(programs: Programs, inputs: Any) -> Control:
    return InProgram() if is_tracing(inputs) else OnHost(programs)
