"""Steps that do not run in every iteration."""

from pyglmm.compiled import Call, Struct, kernel, run
from pyglmm.latent.state import State
from pyglmm.sampling.steps.base import Step


class _Turns(Struct):
    state: State
    chosen: list[Call]
    others: list[Call]
    period: int
    until: int


def in_turn(state: State, chosen: list[Step], others: list[Step], period: int = 1, until: int = 2**62) -> Step:
    """Make a step that runs `chosen` in every `period`th iteration before `until`, and `others` in the rest."""
    calls = {"chosen": [step.call for step in chosen], "others": [step.call for step in others]}
    turns = _Turns(state=state, period=period, until=until, **calls)
    return Step(Call.of(_take_turn, turns), tuple(array for step in chosen + others for array in step.memory))


@kernel
def _take_turn(turns: _Turns) -> None:
    iteration = turns.state.iteration
    for call in turns.chosen if iteration < turns.until and iteration % turns.period == 0 else turns.others:
        run(call)


class Slot(Struct):
    """A place in a list of steps that burn-in may fill."""

    calls: list[Call]

    def step(self) -> Step:
        return Step(Call.of(_run_slot, self))


@kernel
def _run_slot(slot: Slot) -> None:
    for call in slot.calls:
        run(call)
