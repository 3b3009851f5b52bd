"""What an equation, an integrand or an interface sees of the solution at one point."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp


class Derivatives(tuple):  # type: ignore[type-arg]
    """u, u', u'', ... An array would clamp an index past the order without a word."""

    reader: str  # what errors call the function that reads them

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, int) and k >= len(self):
            raise ValueError(
                f"`{self.reader}` uses u[{k}], but `order` is {len(self) - 1}. u[k] is the k-th derivative."
            )
        return jnp.stack(super().__getitem__(k)) if isinstance(k, slice) else super().__getitem__(k)

    def __mul__(self, _: Any) -> Any:
        raise TypeError(_not_a_value(self.reader))

    __rmul__ = __mul__

    def __call__(self, *_: Any) -> None:
        raise TypeError(
            f"In `{self.reader}`, u is not a function: write u[0] for its value at x and u[k] for a derivative."
        )


def _labelled(reader: str, values: Iterable[jax.Array]) -> Derivatives:
    derivatives = Derivatives(values)
    derivatives.reader = reader
    return derivatives


# As a pytree, it passes through the user's own `jit`, `checkpoint` or `grad`.
jax.tree_util.register_pytree_node(Derivatives, lambda u: (tuple(u), u.reader), _labelled)


def shown_to(reader: str, derivatives: list[list[Any]]) -> list[Derivatives]:
    return [_labelled(reader, own) for own in derivatives]


@contextlib.contextmanager
def explaining_misuse(reader: str) -> Iterator[None]:
    try:
        yield
    except (IndexError, TypeError, ValueError) as error:
        if Derivatives.__name__ in str(error):
            raise TypeError(_not_a_value(reader)) from error
        raise


def _not_a_value(reader: str) -> str:
    return f"In `{reader}`, u lists the derivatives: write u[0] for the value itself."
