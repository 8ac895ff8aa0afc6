"""The first-order cost of decoherence misleads the search."""

from dataclasses import replace

from hpcqc.model.operators.decoherence import saturated
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.stage import Stage
from hpcqc.search.remedies.remedy import Finding, Remedy
from hpcqc.simulation.resources.footprint import relative_cost

_MISLEADING = 0.1  # of the infidelity
_AFFORDABLE = 1e9  # a gradient's relative cost, which takes some seconds


class FullEquation(Remedy):
    def correct(self, stage: Stage, finding: Finding) -> Stage:
        score, problem = finding.score, self.job.problem
        exact = None if stage.is_lindblad else problem.dynamics.exact
        if score is None or exact is None or score.meets_infidelity(self.goal):
            return stage
        error = abs(score.infidelity - score.modelled - saturated(finding.terms.loss))
        if error <= _MISLEADING * score.infidelity or (stage.is_newton and not finding.is_stuck):
            return stage
        full = on_first_grid(replace(problem, dynamics=exact))
        if relative_cost(full) > _AFFORDABLE:
            return stage
        return replace(stage, is_lindblad=True, steps=max(stage.steps, full.steps))
