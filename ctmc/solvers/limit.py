"""The limiting distribution of any finite chain, from a solver for irreducible ones.

Each closed class that the initial state can reach gets its own stationary distribution, weighted
by the probability of ending in it. Those probabilities are a stationary distribution too: that of
the chain in which each closed class is one state, which leads back to the start.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from ctmc.errors import ConvergenceError
from ctmc.runtime import progress
from ctmc.runtime.jit import Floats, Integers
from ctmc.runtime.limits import Limits
from ctmc.solvers.classes import Classes, find_classes
from ctmc.solvers.solver import Solver, Stationary, canonical, with_diagonal


def limiting_distribution(
    generator: csr_array, initial: int, solver: Solver, tol: float, limits: Limits
) -> Stationary:
    """The limit, as time grows, of the distribution of the chain started in `initial`."""
    size = generator.shape[0]
    classes = find_classes(generator)
    if len(classes) == 1:
        return class_distribution(generator, np.arange(size), solver, tol, limits)

    reachable = np.sort(breadth_first_order(generator, initial, return_predecessors=False))
    labels = np.unique(classes.labels[reachable])
    labels = labels[classes.is_closed[labels]]
    parts: list[Stationary] = []
    weights, weight_errors = np.ones(1), np.zeros(1)
    if len(labels) > 1:
        tol /= 2
        restarted, ends = _restarted(generator, initial, reachable, classes, labels)
        weights, weight_errors, part = _shares(restarted, ends, solver, tol, limits)
        parts.append(part)

    pi, errors = np.zeros(size), np.zeros(size)
    # Absorbing states are done here, at once; the members of larger classes are overwritten.
    recurrent = reachable[classes.is_closed[classes.labels[reachable]]]
    places = np.searchsorted(labels, classes.labels[recurrent])
    pi[recurrent], errors[recurrent] = weights[places], weight_errors[places]
    for place in np.flatnonzero(np.bincount(places) > 1):
        progress.show(f"Solving closed class {place + 1:,} of {len(labels):,}")
        members = classes[int(labels[place])]
        part = class_distribution(generator, members, solver, tol, limits)
        pi[members] = weights[place] * part.pi
        errors[members] = weights[place] * part.errors + weight_errors[place] * part.pi
        parts.append(part)

    largest = max(parts, key=lambda part: len(part.pi), default=_one_state())
    return replace(
        largest,
        pi=pi,
        errors=errors,
        iterations=sum(part.iterations for part in parts),
        closed_classes=int(classes.is_closed.sum()),
        transient_states=int(size - classes.is_closed[classes.labels].sum()),
    )


def class_distribution(
    generator: csr_array, members: Integers, solver: Solver, tol: float, limits: Limits
) -> Stationary:
    """The stationary distribution on one closed class, given as its states in order."""
    if len(members) == 1:
        return _one_state()
    if len(members) < generator.shape[0]:
        generator = canonical(generator[members][:, members])
    return solver._stationary(generator, tol, limits)


def _one_state() -> Stationary:
    return Stationary(np.ones(1), np.zeros(1), "graph", "the chain ends in one absorbing state")


def _restarted(
    generator: csr_array, initial: int, reachable: Integers, classes: Classes, labels: Integers
) -> tuple[csr_array, Integers]:
    """The chain that starts again on entering a closed class, and the states that stand for them.

    It keeps the jump probabilities only, so that a slow state cannot drown the classes' shares.
    """
    size = generator.shape[0]
    first_members = np.unique(classes.labels, return_index=True)[1]
    is_recurrent = classes.is_closed[classes.labels]
    stands_for = np.where(is_recurrent, first_members[classes.labels], np.arange(size))
    kept = np.unique(stands_for[reachable])
    number = np.searchsorted(kept, stands_for)
    ends = number[first_members[labels]]

    transient = reachable[~is_recurrent[reachable]]
    moves = generator[transient].tocoo()
    real = moves.data > 0
    sources, targets = transient[moves.row[real]], moves.col[real]
    shares = moves.data[real] / -generator.diagonal()[sources]
    rows = np.concatenate([number[sources], ends])
    columns = np.concatenate([number[targets], np.full(len(ends), number[initial])])
    data = np.concatenate([np.maximum(shares, np.finfo(float).tiny), np.ones(len(ends))])
    jumps = csr_array((data, (rows, columns)), shape=(len(kept), len(kept)))
    return with_diagonal(jumps), ends


def _shares(
    generator: csr_array, ends: Integers, solver: Solver, tol: float, limits: Limits
) -> tuple[Floats, Floats, Stationary]:
    """The stationary distribution given that the chain is in `ends`, and its errors."""
    inner_tol = tol / 100
    for _ in range(3):
        part = solver._stationary(generator, inner_tol, limits)
        mass = part.pi[ends].sum()
        if mass < 1e-290:
            break
        shares, errors = part.pi[ends] / mass, 2 * part.errors[ends] / mass
        if errors.sum() <= tol or not part.iterations:
            return shares, errors, part
        inner_tol = part.errors.sum() * tol / errors.sum() / 4
    raise ConvergenceError(
        "The chain takes so long to enter a closed class that the probability of each could not "
        "be resolved. Try method='direct', or start it in the class that you mean."
    )
