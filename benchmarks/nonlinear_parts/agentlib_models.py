"""The oscillators as AgentLib-MPC's models, which it loads from a file."""

from agentlib_mpc.models import casadi_model as models

from nonlinear_parts.peers import acceleration, stage_cost

INPUTS = [models.CasadiInput(name=name, value=0) for name in ("u", "other0", "other1")]
STATES, OUTPUTS = [models.CasadiState(name=name, value=0) for name in "pv"], [models.CasadiOutput(name="shared")]


class EndConfig(models.CasadiModelConfig):
    inputs: list[models.CasadiInput] = INPUTS[:2]
    states: list[models.CasadiState] = STATES
    outputs: list[models.CasadiOutput] = OUTPUTS


class MiddleConfig(EndConfig):
    inputs: list[models.CasadiInput] = INPUTS


class End(models.CasadiModel):
    config: EndConfig

    def setup_system(self):
        terms = self.p.sym, self.v.sym, self.u.sym, [other.sym for other in self.inputs[1:]]
        self.p.ode, self.v.ode, self.shared.alg = self.v.sym, acceleration(*terms), self.p.sym
        # It has no terminal cost. Up to a constant, that on the speed is the integral of its derivative.
        cost = stage_cost(*terms) + 2 * self.v.sym * acceleration(*terms)
        return self.create_combined_objective(self.create_sub_objective(expressions=cost, name="cost"))


class Middle(End):
    config: MiddleConfig
