"""Each heuristic, with the workloads on which it could matter and the switches that turn it off."""

from math import inf

import numpy as np

from heuristics_parts.switches import Switch, editing, returning, setting
from hmpc._solvers.solver import Solver


class Heuristic:
    def __init__(self, workloads: str, *switches: Switch) -> None:
        self.workloads, self.switches = workloads.split(), switches


def _columns(matrix, chosen):
    return matrix[:, chosen]


UPDATE, RICCATI = "_schemes.impedance.update", "_schemes.impedance.riccati"
SCHEME, FORWARD, ZONAL = f"{UPDATE}.Impedance", "_schemes.forward", "_supervisors.zonal"
AGENT, EXCHANGE, MAILBOX = "_agents.agent.Agent", "_agents.exchange", "_agents.mailbox"
PAIRS, MULTIGRID = "_solvers.complementarity.ComplementarityPairs", "_supervisors.multigrid"
NETWORK = "_solvers.network"
PASSES = "_by_logarithms, _by_largest, _by_size"

HEURISTICS = {
    # The default scheme's penalties.
    "residual_balancing": Heuristic("shedding39 congested118", setting(UPDATE, _BALANCE=0.0)),
    "proximal_term": Heuristic("plan24", editing(f"{SCHEME}.update", "number > 1", "False")),
    "net_exchange_penalty": Heuristic("none24 none118", setting(UPDATE, _NET=0.0)),
    "penalty_growth": Heuristic("none24 none118", editing(f"{SCHEME}.start", "factor=_GROWTH", "factor=_SETTLING")),
    "capped_growth": Heuristic("ample240", setting(UPDATE, _GROWN=1000.0)),
    "adopted_first_stage": Heuristic("none24", editing(f"{SCHEME}.hear", "0.0 if crossed else 1 / portion", "1.0")),
    "adaptive_barrier": Heuristic("plan24 shedding39", setting(UPDATE, _MU_RANGE=(0.01, 0.01))),
    "barrier_by_start": Heuristic("none24", setting(UPDATE, _MU_COLD=0.01)),
    "barrier_of_states": Heuristic("shedding39 congested118", setting("_schemes.impedance.curvature", _STATE_MU=0.0)),
    "barrier_of_blocks": Heuristic("blocks118", editing(f"{SCHEME}._adapted", "self._has_unlinked_stages", "False")),
    "barrier_smoothing": Heuristic("plan89", setting(UPDATE, _SMOOTHING=1.0)),
    "curvature_updates": Heuristic("hour118 plan24", setting(UPDATE, _LAST_PROBE=0)),
    "relaxation": Heuristic("hour118", setting("_schemes.impedance", RELAXATION=1.0)),
    "relaxation_by_round_trip": Heuristic("freeplan24", editing(f"{SCHEME}.hear", "min(1, 2 / offer.trip)", "1")),
    "first_probes": Heuristic("none24", setting("_schemes.impedance", ROUNDS=1)),
    "no_probes_on_schedule": Heuristic("ten500", editing(f"{SCHEME}.update", " and not tuning.scheduled", "")),
    "recovery_after_crash": Heuristic("crash24", editing(f"{SCHEME}.start", 'origin == "crash"', "False")),
    "cost_to_go": Heuristic("masses", returning("_schemes.impedance._suits_riccati", False)),
    "cost_to_go_cache": Heuristic("masses", editing(f"{RICCATI}.Riccati._curvature", " not in self._curvatures", "")),
    "cost_to_go_penalty": Heuristic("masses", setting(RICCATI, _INHERITED=1.0)),
    "penalty_across_stages": Heuristic("areas", setting("_decomposition.decomposition", _WIDEST=1)),
    "admm_over_relaxation": Heuristic("admm24", setting("_schemes.admm", _OVER_RELAXATION=1.0)),
    # The forward scheme.
    "terminal_floors": Heuristic("final24", returning(f"{FORWARD}.planner.ForwardPlanner.hint", None)),
    "nested_planner": Heuristic("week1354", setting(f"{FORWARD}.planner", _AT_ONCE=inf)),
    "terminal_penalty": Heuristic("week118", setting(f"{FORWARD}.update", _PULL=1e-9)),
    "price_search": Heuristic("search73", setting(FORWARD, SEARCH=10**6)),
    "shared_screening": Heuristic("week118", editing(f"{FORWARD}.forward_split", ", known=known", "")),
    # The agents and their messages.
    "first_stage_consensus": Heuristic("none24 free24", returning("_agents.config.AgentConfig.settles", False)),
    "kept_schedule": Heuristic("time118", setting("_agents.config", _WORTHWHILE=0)),
    "kept_exchanges": Heuristic("hurried73", setting("_agents.config", _FEW=0)),
    "damped_late_offers": Heuristic("distant73", setting(EXCHANGE, _LATE_TRIP=0)),
    "lingering": Heuristic("free24", editing(f"{AGENT}._await_offers", "await self._linger(exchange)", "pass")),
    "ignored_stale_offers": Heuristic("late24", setting(EXCHANGE, _WARY=0)),
    "double_sending": Heuristic("slowzonal24", editing(f"{MAILBOX}.Mailbox.send", "important and", "False and")),
    "backoff": Heuristic("busy24", setting(MAILBOX, _BACKOFF=10**12)),
    "insisting": Heuristic("restart24", returning(f"{MAILBOX}.Mailbox.expect_until", None)),
    "shortest_wait": Heuristic("ordered24", editing(f"{EXCHANGE}.Exchange.wait", "(self._shortest_wait or 0)", "0")),
    "opening_prices": Heuristic("zonal118", editing(f"{EXCHANGE}.Exchange.open", "&= scheme.talks", "= False")),
    "shift_messages": Heuristic("store", returning(f"{AGENT}._send_shift_entries", None)),
    "short_horizon_penalty": Heuristic("long73", setting("_decomposition.horizon", _PULL=1e-9)),
    # The supervisors.
    "aged_reports": Heuristic("cut24", editing("_supervisors.assembler.ProblemAssembler.aged", "plan is None", "True")),
    "backup_answers": Heuristic(
        "cutmesh", editing("_supervisors.time.TimeSupervisor.advise", "self.missed) and", "0) and")
    ),
    "cycles_under_limits": Heuristic(
        "papermesh",
        editing(f"{MULTIGRID}.Multigrid.correct", "linear = _linearized(", "return Point.origin(problem) or ("),
    ),
    "correction_trust_region": Heuristic("spacecycles24", setting("_supervisors.time", _TRUSTED=inf)),
    "correction_setbacks": Heuristic("cycles24", setting("_supervisors.supervisor", _SETBACKS=inf)),
    "correction_damping": Heuristic("softmesh", setting(MULTIGRID, _SOFT_SHARE=1.0)),
    "nested_sweeps": Heuristic("levels118", setting(MULTIGRID, _NESTED_SWEEPS=1)),
    "sequential_sweeps": Heuristic("sequential24", setting(MULTIGRID, _LIMITED_SWEEPS=1)),
    "fewer_coarse_zones": Heuristic("cycles500", setting("_supervisors.grids", _ZONE=0)),
    "store_groups": Heuristic("zonal118", editing(f"{ZONAL}.bids.grouped", "len(size) > 1", "False")),
    "ramp_slack": Heuristic("ramps73", editing(f"{ZONAL}.bids.within_slack", "free = rooms.copy()", "return rooms")),
    "marginal_bids": Heuristic("zonal118", editing(f"{ZONAL}.bids.marginal", "rank < counts[stage]", "rank < 0")),
    "price_ladder": Heuristic("zonal73", setting(f"{ZONAL}.bids", _RUNGS=np.array([0.03, inf]))),
    "watched_lines": Heuristic("zonal500", setting(f"{ZONAL}.summary", _APPLIED=0)),
    "projected_plan": Heuristic("zonal500", editing(f"{ZONAL}.summary.Summarizer._possible", "<= _TRACE", "< np.inf")),
    "partition_weights": Heuristic("hour300", setting("_decomposition.partition", _STIFF=inf)),
    "partition_trials": Heuristic("hour300", setting("_decomposition.partition", _METIS_TRIALS=1)),
    # Complementarity pairs.
    "staggered_phases": Heuristic("central24 surplus24", setting("_solvers.complementarity", _GOLDEN=0.0)),
    "reversed_idle_pairs": Heuristic("central24", editing(f"{PAIRS}._reversed", "_ROUNDS", "0")),
    "second_phase": Heuristic("plan200", editing(f"{PAIRS}.solve", "0.25, 0.75,", "0.25, 0.25,")),
    "new_directions_at_rest": Heuristic("plan200", setting("_solvers.complementarity", _REST=0.0)),
    "branch_and_bound": Heuristic("central24", setting("_backends.central", _BRANCHES=0)),
    "kept_directions": Heuristic("surplus24", editing(f"{PAIRS}.solve_again", "not (wanted :=", "True or (wanted :=")),
    # Recovery and scaling.
    "recovery_polishing": Heuristic("runaways", returning("_solvers.recovery._polished", ())),
    "dropped_remote_limits": Heuristic("trials", setting("_solvers.solver", _REMOTE=inf)),
    "ruiz_scaling": Heuristic("programs", editing("_qp.solve.with_units", PASSES, "_by_logarithms, _by_size")),
    # Speed alone.
    "block_solver": Heuristic("cycles500", setting("_solvers.solver.BlockSolver", __init__=Solver.__init__)),
    "schur_complement": Heuristic("smallmesh", setting("_solvers.equality", _FILL=0)),
    "shared_factors": Heuristic("mesh", editing("_schemes.paper.PaperSpec.split", "None if limited else {}", "None")),
    "riccati_over_stores": Heuristic("large2312", returning(f"{NETWORK}.normal.LinesFirst.work", inf)),
    "centrality_correctors": Heuristic("large2312", setting(f"{NETWORK}.path", _CORRECTORS=0)),
    "dropped_lines": Heuristic("large2312", setting(f"{NETWORK}.screen", _UNPRICED=0.0)),
    "repeated_factors": Heuristic("large1354", returning("_solvers.repeated.repeats", False)),
    "warm_interior_point": Heuristic("time118", setting("_solvers.warm", _SMALL=inf)),
    "warm_active_set": Heuristic("slowstore", returning("_solvers.active_set.ActiveSet.solve", None)),
    "interior_recentring": Heuristic("spilling2736", setting(NETWORK, _STUCK=inf)),
    "dense_products": Heuristic("slowstore", setting("_problem.sparsity", _TINY=-1)),
    "kept_reduced_problems": Heuristic("time118", setting("_solvers.screening", _KEPT=0)),
    "screening_in_zones": Heuristic("time300", setting("_solvers.screening", _WORTHWHILE=inf)),
    "shared_setup": Heuristic("study73", editing("_backends.splitting.reused", "not _cache.open", "True")),
    "column_selection": Heuristic("week118", setting(f"{FORWARD}.update", columns=_columns)),
}
