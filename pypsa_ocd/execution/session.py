"""One clearing from start to end: agree on the terms, then clear block after block."""

from dataclasses import dataclass, field

import numpy as np

from pypsa_ocd.areas.terms import check_agreement
from pypsa_ocd.execution.attempts import Attempts
from pypsa_ocd.execution.crew import Crew
from pypsa_ocd.execution.operator import Operator, Origin, Plan
from pypsa_ocd.execution.progress import Progress
from pypsa_ocd.execution.rounds import Rounds
from pypsa_ocd.execution.sizing import Extent
from pypsa_ocd.inputs.big_m import agree_on_big_m
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.choice import Method
from pypsa_ocd.methods.run import Run
from pypsa_ocd.methods.team import Ask
from pypsa_ocd.security.desk import Desk


@dataclass
class Session:
    """Clears with a `method`, or with "auto" if it is None, and keeps a run per block."""

    crew: Crew
    method: Method | None
    progress: Progress
    runs: list[Run] = field(default_factory=list)

    def clear(self) -> "Session":
        """Clear all snapshots. The areas then hold their results."""
        crew, progress = self.crew, self.progress
        self.terms = terms = crew.tell_all(Operator.introduce, Ask())
        check_agreement(terms)
        common, extent = next(iter(terms.values())), Extent.of(terms)
        attempts = Attempts(crew, self.method, progress, extent, common.market["voll"])
        big_m, desk = {}, None
        if any(own.big_m for own in terms.values()):
            big_m = agree_on_big_m(crew.tell_all(Operator.disclose, Ask()).values())
        if common.rules.security:
            progress.phase("finding what each outage does")
            desk = Desk(crew.part("sentry"))
        progress.phase("building the market")
        for _ in range(extent.snapshots // extent.together):
            border = Border(crew.tell_all(Operator.declare, Plan(extent.coupled, big_m)))
            if border.origin.any():
                origins = {a: Origin(own) for a, own in border.share_out(border.origin).items()}
                crew.tell(Operator.count_from, origins)
            with np.errstate(all="ignore"):
                self.runs.append(Rounds(crew, attempts, progress, desk, border).clear())
        progress.phase("collecting the results")
        return self
