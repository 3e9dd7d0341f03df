"""One process's part of a clearing: some areas' operators, and a method's work on them."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pypsa_ocd.engine.agent import Sources, operators
from pypsa_ocd.methods.messenger import Ask, Side, Site, Work
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.comm import Comm
from pypsa_ocd.runtime.executor import LocalPost
from pypsa_ocd.runtime.memory import available_bytes
from pypsa_ocd.runtime.messages import MessageCounter


@dataclass(frozen=True)
class Call:
    """A step, and its message."""

    step: Callable[[Any, Any], Any]
    message: Any


@dataclass(frozen=True)
class Look:
    """To a host: whether its areas get the latest iterate, or else the one that was kept."""

    latest: bool


class Host:
    """Takes calls of its own methods. One that has no peers notes its inner messages too."""

    def __init__(self, sources: Sources, mail: Comm, ledger: MessageCounter) -> None:
        self.operators = operators(sources)
        self._mail, self._ledger = mail, ledger
        self._sentries = LocalPost({area: own.sentry for area, own in self.operators.items()})
        self.work: Any = None

    def serve(self, calls: Sequence[Call]) -> Any:
        """Take calls in turn, and return the last one's reply."""
        # An infeasible market drives iterates to overflow, which the stopping rules then see.
        with np.errstate(all="ignore"):
            return [call.step(self, call.message) for call in calls][-1]

    def tell_operators(self, call: Call) -> dict[str, Any]:
        return {area: call.step(self.operators[area], own) for area, own in call.message.items()}

    def ask_sentries(self, call: Call) -> dict[str, Any]:
        return self._sentries.ask(call.step, call.message)

    def ask_sides(self, call: Call) -> dict[str, Any]:
        return self.work.ask(call.step, call.message)

    def open(self, side: Callable[[Any], Side]) -> None:
        sides = threads.each(side, [own.subproblem for own in self.operators.values()])
        self.work = _Sides(dict(zip(self.operators, sides, strict=True)))

    def convene(self, call: Call) -> None:
        subproblems = {area: own.subproblem for area, own in self.operators.items()}
        witness = (lambda *_: None) if self._mail.peers else self._ledger.witness
        self.work = call.step(Site(subproblems, self._mail, witness), call.message)

    def steer(self, call: Call) -> Any:
        return call.step(self.work, call.message)

    def look(self, order: Look) -> None:
        self.show(self.work.solutions(order.latest))

    def show(self, solutions: Mapping[str, Solution]) -> None:
        for area, own in solutions.items():
            self.operators[area].seen = own

    def drop(self, _: Ask) -> None:
        self.work = None

    def free_bytes(self, _: Ask) -> int:
        return min(available_bytes(), self._allowance())

    def _allowance(self) -> int:
        """Return what the process may still take by a limit of its own."""
        return sys.maxsize


class _Sides(LocalPost, Work):
    """The work of a method whose areas each have a side of their own."""

    def solutions(self, latest: bool) -> dict[str, Solution]:
        return {area: own.solution(latest) for area, own in self.sides.items()}

    def state(self) -> dict[str, Any]:
        return {area: own.state() for area, own in self.sides.items()}

    def resume(self, state: Mapping[str, Any]) -> None:
        for area, own in self.sides.items():
            own.resume(state[area])
