from __future__ import annotations
import cosim,time
from cosim_strategies.least_cost.options import *
from cosim_strategies.least_cost.judge import Judge
from cosim_strategies.least_cost.moves import Catalogue
from cosim_strategies.least_cost.search import DesignSearch
from cosim_strategies.network_lp.options import DEFAULT_LIMITS
class LeastCost(cosim.Planner):
    Options = LeastCostOptions
    needs = ("price",)
    default_limits = DEFAULT_LIMITS | {"rating_against": "base"}
    def defaults(self, study): return {"economics": {"voltage_savings": False}}
    def plan(self, study, evaluator):
        j=Judge(evaluator,None); c=Catalogue(j,self.options.measures,False); t=Tuning.of(study,1)
        evaluator.say(str(t))
        s=DesignSearch(j,c,t); f=s.settle(s.first_design())
        evaluator.say(f"done {j.trial_count} trials, replays {len(j._verdicts)} viol {j.violation(f.verdict)} npv {f.verdict.npv:,.0f} est {-j.trial(f.design).cost:,.0f}")
        for ch in f.design[:14]: evaluator.say("   "+str(ch.measure)[:150])
        return cosim.Outcome(f.verdict.plan)
