"""Stand-ins for `lax.reduce`, in orders that XLA is free to take."""

from jax.lax import reduce


def backwards(operands, start, step, axes):
    return reduce(tuple(x[::-1] for x in operands), start, step, axes)


def by_halves(operands, start, step, axes):
    halves = slice(None, 32), slice(32, None)
    return step(*(reduce(tuple(x[at] for x in operands), start, step, axes) for at in halves))


def from_the_first_operand(operands, start, step, axes):
    return reduce(tuple(x[1:] for x in operands), tuple(x[0] for x in operands), step, axes)


def commuted(operands, start, step, axes):
    return reduce(operands, start, lambda a, b: step(b, a), axes)


def two_swapped(operands, start, step, axes):
    swapped = tuple(x.at[40].set(x[41]).at[41].set(x[40]) for x in operands)
    return reduce(swapped, start, step, axes)


DISORDERS = backwards, by_halves, from_the_first_operand, commuted, two_swapped
