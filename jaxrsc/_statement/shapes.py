"""Read the user's `order` and `shape`."""

import numbers
from typing import Any

from jaxrsc._arguments.counts import check_count
from jaxrsc._evaluation.packing import Shape
from jaxrsc._statement.options import MOST_ORDER


def parse_orders(order: Any) -> tuple[tuple[int, ...], bool]:
    """Each function's, and whether they came as a tuple."""
    is_tuple = isinstance(order, tuple | list)
    orders = tuple(order) if is_tuple else (order,)
    for entry in orders or [None]:
        check_count("order", entry, 0 if len(orders) > 1 else 1, MOST_ORDER)
    if not any(orders):
        raise ValueError(f"`order` must be at least 1 for some unknown, not {order!r}: 0 is for an algebraic one.")
    return tuple(map(int, orders)), is_tuple


def parse_shapes(shape: Any, count: int, is_tuple: bool) -> tuple[Shape, ...]:
    """Each function's, or none at all if the guess is to show them. One shape serves all functions."""
    if shape is None:
        return ()
    if not (is_tuple and isinstance(shape, tuple | list) and any(isinstance(own, tuple | list) for own in shape)):
        return (_one_shape(shape),) * count
    if len(shape) != count:
        raise ValueError(f"`shape` must have {count} entries, one for each entry of `order`, not {len(shape)}.")
    return tuple(map(_one_shape, shape))


def _one_shape(shape: Any) -> Shape:
    sizes = (shape,) if isinstance(shape, numbers.Integral) else shape
    if not isinstance(sizes, tuple | list):
        raise TypeError(f"`shape` must be a tuple of Python integers, such as (3,), not {shape!r}.")
    for size in sizes:
        check_count("shape", size, 1)
    return tuple(map(int, sizes))
