"""How the models of a design follow from the equations. They are derived again on loading, and are never saved."""

from dataclasses import dataclass

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...methods.method import Strategy
from ...models.derived import Part, by_its_rules, in_an_envelope, without_rules
from ...models.envelope import whole_envelope
from ...plant.equations.plant import EquationPlant


@dataclass(frozen=True, eq=False)
class Recipe:
    uses_rules: bool  # or else its model is the linearisation, with the flow
    any_blend: bool  # whether any blend of the rules takes the place of terms in the inputs
    own_inputs: bool  # whether each mode has its own range around its holding input
    share: float = 1.0  # of the bounds that the model keeps, on the variables of terms that the controller cannot know
    envelopes: Array | None = None  # in its place, if the plant `needs_enclosing`: their ends, [part, 2, row]

    @staticmethod
    def of(method: Strategy, share: float = 1.0, envelopes: Array | None = None) -> "Recipe":
        return Recipe(method.uses_rules, not method.allows.uncertainty, method.allows.inputs_by_mode, share, envelopes)

    def parts(self, plant: EquationPlant, guarantee: str) -> list[Part]:
        if not self.uses_rules:
            return [Part(plant.derivation.rules[0], without_rules(plant))]
        if not plant.needs_enclosing:
            return by_its_rules(plant, self.any_blend, self.share, self.own_inputs)
        flows = plant.flows()
        if self.envelopes is None or self.envelopes.shape != (len(flows), 2, len(whole_envelope(flows[0]).rows)):
            raise PlantError("rooms must hold an envelope for each part, which exact sampling and x_error need.")
        between = guarantee == "every-path"
        return [
            Part(flow.rules, in_an_envelope(plant, flow, ends, between)) for flow, ends in zip(flows, self.envelopes)
        ]
