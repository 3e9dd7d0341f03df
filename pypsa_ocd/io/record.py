"""The file of `record=`: a line of JSON per message. docs/messages.md describes it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pypsa_ocd.errors import InputError
from pypsa_ocd.io.writing import LogFile, starts_with
from pypsa_ocd.runtime.messages import MessageLog

# Programs read these files, so a step, a type or a "Type.field" keeps its first name in them.
_RECORDED = """
    AreaTerms:Terms BigMInputs:Magnitudes BuildPlan:Plan BorderDeclaration:Declaration
    BorderOrigin:Origin SolutionRequest:Look WarmStartBarrier:Prime TypicalValues:Amend
    Acceptance:Keep Truncation:Curtail RunRecord:Record AreaSummary:Account FormRequest:Recast
    NoiseThreshold:Diagnose UnboundedCheck:Prospects UnboundedRay:Windfalls
    UnitChoices:Choices StatusFixings:Fixing FixingResult:Fixed NonzeroStatuses:Fractions
    StatusFixings.mode:aim
    WardEquivalent:Outline OuterConnectivity:Surroundings TerminalInjections:Impacts
    TerminalPotentials:Echo LargestMargin:Reach InitialLimits:Standby ScreeningTolerance:Review
    OutageFlows:Amounts ScreeningRequest:Screening ViolatedPairs:Claims MoveCharge:Friction
    PostOutageViolation:Breach LimitQuery:Inquiry LimitDescription:Reply
    ProximalTerm:Pull BorderValues:Offer BorderValues.termination:ending
    RankSetup:Setting FactorisationCost:Planned ShardStructure:Footprint StartScales:Start
    Residuals:Standing RankResiduals:Position Regularisation:Factorise ReducedSystem:Response
    BarrierTarget:Target CorrectorWeight:Blend ReducedRhs:Drift DualStep:PriceStep
    DirectionQuality:Course VectorPart:Portion StepLengths:Move SchurUpdate:Complement
    Scales.rhs:demand Scales.bound:size Scales.cost:price Scales.mean_cost:dear
    StartScales.mean_cost:dear AreaSize.temporal_rows:links
    ReducedSystem.first_stage:day_ahead ReducedSystem.second_stage:real_time
    SlotLayout.first_stage:day_ahead SlotLayout.second_stage:real_time
    RankSetup.primal_scale:power RankSetup.row_count:count RankSetup.rows:positions
    StartScales.primal:power StartScales.dual:price ReducedSystem.rhs:drift ReducedRhs.rhs:drift
    Residuals.complementarity:products Residuals.residual_gap:leak Residuals.degree:bounds
    RankResiduals.complementarity:products RankResiduals.residual_gap:leak
    RankResiduals.degree:bounds RankResiduals.residuals:mismatch
    DirectionQuality.complementarity:products SlotLayout.temporal:links Shard.coupled:border
    RankSetup.split:sharing AssignedPairs:Duties ExportedBlock:Disclosure SolveResult:Verdict
    spawn:convene publish:look truncate:curtail check_unbounded:prospects describe_ray:windfalls
    write_area_result:file report_structure:footprint estimate_multipliers:propose
    start_warm:warm_up factorise_kkt:respond assess_direction:gauge
    state_terms:introduce state_big_m:disclose adopt_iterate:settle set_warm_start:prime
    accept_solution:keep offer_diagnostic:recast solve_proximal:solve_pulled
    solve_with_tie_rows:solve_held ward_equivalent:outline initial_limits:stand_by
    move_charge:friction violations:breaches fix_statuses:fix
    ProximalTerm.penalty:stiffness AssignedPairs.routes:wires AssignedPairs.control_limits:standing
    OutagePairs.control_limits:standing InitialLimits.unbalancing:urgent
"""
ALIASES = dict(pair.split(":") for pair in _RECORDED.split())


@contextmanager
def open_record(path: str | Path | None, append: bool = False) -> Iterator[MessageLog]:
    """Yield a log that writes to a file, or without a path only counts."""
    if path is None:
        yield MessageLog()
        return
    path = Path(path).expanduser()
    if path.is_file() and path.stat().st_size and not starts_with(path, b'{"from": '):
        raise InputError(f"record would replace '{path}', which is no record. Choose another path.")
    with LogFile(path, append) as file:
        yield MessageLog(file, ALIASES)
