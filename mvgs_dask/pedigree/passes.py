"""Compiled passes through a pedigree.

`parents` is individuals x 2, with -1 for an unknown one, and in `order` parents come first.
"""

import numpy as np

from mvgs_dask.kernels.jit import kernel


@kernel
def generations(parents: np.ndarray) -> np.ndarray:
    """The longest path from each individual to a founder; -1 in a loop, and below one."""
    size = len(parents)
    generation, state = np.zeros(size, np.int32), np.zeros(size, np.int8)
    stack = np.empty(size, np.int32)
    for first in range(size):
        depth = 0 if state[first] else 1
        stack[0] = first
        while depth:
            own = stack[depth - 1]
            state[own], waiting = 1, -1
            for side in range(2):
                if parents[own, side] >= 0 and state[parents[own, side]] == 0:
                    waiting = parents[own, side]
            if waiting >= 0:
                stack[depth] = waiting
                depth += 1
                continue
            for side in range(2):
                parent = parents[own, side]
                if parent >= 0 and (state[parent] == 1 or generation[parent] < 0):
                    generation[own] = -1
                elif parent >= 0 and generation[own] >= 0:
                    generation[own] = max(generation[own], generation[parent] + 1)
            state[own] = 2
            depth -= 1
    return generation


@kernel
def descend(parents: np.ndarray, order: np.ndarray, values: np.ndarray) -> None:
    """values = T values: each row gains the mean of its parents' rows."""
    for own in order:
        for side in range(2):
            parent = parents[own, side]
            if parent >= 0:
                for at in range(values.shape[1]):
                    values[own, at] += 0.5 * values[parent, at]


@kernel
def ascend(parents: np.ndarray, order: np.ndarray, values: np.ndarray) -> None:
    """values = T' values: each row gains half of each of its progeny's."""
    for step in range(len(order) - 1, -1, -1):
        own = order[step]
        for side in range(2):
            parent = parents[own, side]
            if parent >= 0:
                for at in range(values.shape[1]):
                    values[parent, at] += 0.5 * values[own, at]


@kernel
def inbreeding(
    parents: np.ndarray, order: np.ndarray, starts: np.ndarray, progeny: np.ndarray
) -> np.ndarray:
    """F = A[sire, dam] / 2, from one product A e for each sire, on the ancestors that matter.

    `progeny[starts[s]:starts[s + 1]]` are those of sire s whose dam is known too.
    """
    size = len(parents)
    # The last slot stands for an unknown parent.
    coefficient, related, share = np.zeros(size + 1), np.zeros(size + 1), np.zeros(size + 1)
    coefficient[size] = -1.0
    seen = np.full(size + 1, -1, np.int32)
    stack, found = np.empty(size, np.int32), np.empty(size, np.int32)
    for sire in order:
        if starts[sire] == starts[sire + 1]:
            continue
        seen[size] = sire
        count = _new_ancestors(parents, sire, sire, seen, stack, found)
        for at in range(count):
            share[found[at]] = 0.0
        share[sire] = 1.0
        for at in range(count - 1, -1, -1):
            for side in range(2):
                share[parents[found[at], side]] += 0.5 * share[found[at]]
        for at in range(count):
            own = found[at]
            first, second = parents[own, 0], parents[own, 1]
            sampling = 0.5 - 0.25 * (coefficient[first] + coefficient[second])
            related[own] = sampling * share[own] + 0.5 * (related[first] + related[second])
        for entry in range(starts[sire], starts[sire + 1]):
            dam = parents[progeny[entry], 1]
            for at in range(_new_ancestors(parents, dam, sire, seen, stack, found)):
                own = found[at]
                related[own] = 0.5 * (related[parents[own, 0]] + related[parents[own, 1]])
            coefficient[progeny[entry]] = 0.5 * related[dam]
    return coefficient[:size]


@kernel
def inbreeding_by_table(
    parents: np.ndarray, order: np.ndarray, last_use: np.ndarray, width: int
) -> np.ndarray:
    """F by the tabular method, holding A only among those with progeny still to come.

    They are at most `width`, and `last_use` is the place in `order` of each one's last progeny.
    """
    size = len(parents)
    # The last slot stands for an unknown parent.
    table, slot = np.zeros((width + 1, width + 1)), np.full(size + 1, width)
    coefficient, free, n_free = np.zeros(size), np.arange(width), width
    for step, own in enumerate(order):
        first, second = slot[parents[own, 0]], slot[parents[own, 1]]
        coefficient[own] = table[first, second] / 2
        if last_use[own] >= 0:
            n_free -= 1
            slot[own] = at = free[n_free]
            for other in range(width):
                table[at, other] = (table[first, other] + table[second, other]) / 2
            table[:width, at] = table[at, :width]
            table[at, at] = 1 + coefficient[own]
        for side in range(1 + (first != second)):
            if parents[own, side] >= 0 and last_use[parents[own, side]] == step:
                free[n_free] = slot[parents[own, side]]
                n_free += 1
    return coefficient


@kernel
def _new_ancestors(
    parents: np.ndarray, start: int, mark: int, seen: np.ndarray, stack: np.ndarray, out: np.ndarray
) -> int:
    """List `start` and its ancestors that lack the mark, parents first; give their number."""
    count, depth = 0, 0 if seen[start] == mark else 1
    stack[0] = start
    while depth:
        own = stack[depth - 1]
        seen[own] = mark
        waiting = parents[own, 0] if seen[parents[own, 0]] != mark else parents[own, 1]
        if seen[waiting] != mark:
            stack[depth] = waiting
            depth += 1
        else:
            out[count] = own
            count += 1
            depth -= 1
    return count
