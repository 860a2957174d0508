"""A model's rules, compiled once and then bound to parameter values and a layout."""

from weakref import WeakKeyDictionary

import numpy as np

from ctmc.errors import ModelError
from ctmc.generators.compiler import Compiled
from ctmc.generators.kernels import NO_EDGE, Rules
from ctmc.generators.layout import Layout
from ctmc.language.definition import Definition, Dynamics
from ctmc.language.program import Program

_STATES_PER_BATCH = 32
_MOVES_PER_BATCH = 2048


class CompiledRules:
    """The code that gives every rule's rate and targets in a state."""

    def __init__(self, dynamics: Dynamics) -> None:
        index = {symbol: position for position, symbol in enumerate(dynamics.symbols)}
        updates = [update for rule in dynamics.rules for update in rule.updates]
        trees = [rule.guarded_rate for rule in dynamics.rules] + [tree for _, tree in updates]
        self._code = Compiled(Program(trees, dynamics.symbols), dynamics.symbols)
        rates, targets = np.split(np.array(self._code.positions, np.int64), [len(dynamics.rules)])
        bounds = np.cumsum([0] + [len(rule.updates) for rule in dynamics.rules], dtype=np.int64)
        self._spans = np.column_stack([rates, bounds[:-1], bounds[1:]])
        variables = np.array([index[symbol] for symbol, _ in updates], np.int64)
        self._updates = np.column_stack([variables, targets])

    def bind(self, definition: Definition, layout: Layout) -> Rules:
        """The kernels' argument. It is valid for as long as the definition lives."""
        rule_count = max(len(self._spans), 1)
        batch = max(1, min(_STATES_PER_BATCH, _MOVES_PER_BATCH // rule_count))
        return Rules(
            address=self._code.address,
            fixed=self._code.fixed(definition.values),
            layout=layout.table,
            spans=self._spans,
            updates=self._updates,
            state=np.empty(len(layout.windows)),
            outputs=np.empty(self._code.output_count),
            ends=np.empty(batch, np.int64),
            targets=np.empty((batch * rule_count, layout.words), np.uint64),
            rates=np.empty(batch * rule_count),
            slots=np.empty(batch * rule_count, np.int64),
            edges=np.full(len(layout.windows), NO_EDGE),
        )


_compiled: WeakKeyDictionary[Dynamics, CompiledRules] = WeakKeyDictionary()


def bound_rules(definition: Definition, layout: Layout) -> Rules:
    """The model's rules, ready for the kernels."""
    dynamics = definition.dynamics
    for name in dynamics.general:
        raise ModelError(
            f"The duration of service {name!r} is not phase-type, so the model is not a Markov "
            "chain. Approximate it with ctmc.PhaseType.fit(distribution)."
        )
    if dynamics not in _compiled:
        _compiled[dynamics] = CompiledRules(dynamics)
    return _compiled[dynamics].bind(definition, layout)
