"""Looking into jaxprs, and running them step by step."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

_OUR_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def bare(closed: Any) -> Jaxpr:
    """The jaxpr in a closed one; newer versions of JAX have one class for both."""
    return getattr(closed, "jaxpr", closed)


def is_our_stage(eqn: Any) -> bool:
    """Whether it is a jitted part of this library, such as a solve or a reading inside the user's function."""
    return eqn.primitive.name == "jit" and _file(bare(eqn.params["jaxpr"])).startswith(_OUR_FOLDER)


def file_in_jax(traced: Any) -> str:
    """The source of a jaxpr or a rule, relative to JAX's folder; empty if it is not there."""
    file = _file(traced)
    return file.removeprefix(_JAX_FOLDER).replace(os.sep, "/") if file.startswith(_JAX_FOLDER) else ""


def _file(traced: Any) -> str:
    return getattr(getattr(traced, "debug_info", None), "func_filename", None) or ""


def steps_in(eqns: Sequence[Any]) -> Iterator[Any]:
    """These equations and all that are nested in them, short of the insides of our own stages."""
    for eqn in eqns:
        yield eqn
        if not is_our_stage(eqn):
            for nested in jaxprs_in_params(eqn.params):
                yield from steps_in(nested.eqns)


def scan_counts(params: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many of the next are its carry."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()  # newer versions of JAX list them in groups
    return len(constants), len(carry)


def with_scan_constants(params: Any, count: int) -> dict[str, Any]:
    """The parameters that change if a scan has this many constants."""
    if "num_consts" in params:
        return {"num_consts": count}
    group, (_, carry, inputs) = type(params["ft_in"]), params["ft_in"].unpack()
    return {"ft_in": group(group(*[_one_operand()] * count), carry, inputs)}


@functools.cache
def _one_operand() -> Any:
    (eqn,) = bare(jax.make_jaxpr(lambda x: jax.lax.scan(lambda own, _: (-own, None), x, length=2))(0)).eqns
    return eqn.params["ft_in"].unpack()[1]


def apply(eqn: Any, *operands: Any) -> list[Any]:
    """The results of one equation, on the present mesh of devices and not the one that it was traced on."""
    mesh = jax.sharding.get_abstract_mesh()
    with eqn.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def evaluate(closed: Any, *arguments: Any) -> list[Any]:
    """Run a jaxpr. One that was traced on no mesh would have `vmap` take a mesh's automatic axes for explicit."""
    if jax.sharding.get_abstract_mesh().empty:
        return jax.core.eval_jaxpr(bare(closed), getattr(closed, "consts", ()), *arguments)
    return interpret(apply, closed, *arguments)


def interpret(step: Callable[..., Sequence[Any]], closed: Any, *arguments: Any) -> list[Any]:
    """Run a jaxpr, with `step(eqn, *operands)` for each equation."""
    jaxpr = bare(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, step(eqn, *map(read, eqn.invars)), strict=True))
    return list(map(read, jaxpr.outvars))
