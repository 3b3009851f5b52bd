"""Make a function of one point batchable, and differentiable in both modes, where JAX alone would refuse.

`run_repaired` runs a jaxpr with these changes:

    custom_vjp     gains forward mode, from its Jacobian formed in reverse mode
    while_loop     gains reverse mode, from its Jacobian formed in forward mode
    a callback     is called for each point in turn, and its derivative is NaN unless it has a custom rule
    a debug print  is made for each point in a loop, which `vmap` would otherwise unroll
    LAPACK         takes one matrix at a time on a CPU, where two of jaxlib's batched calls can deadlock

A derivative rule may itself contain these operations, so it is repaired too, when it is first needed.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from jaxrsc._tracing.derivatives import lasting_jvp, moving_leaves, split_leaves
from jaxrsc._tracing.jaxprs import AnyJaxpr, apply, aval_of, bare, interpret, is_our_stage, steps_in

CALLBACKS = frozenset({"pure_callback", "io_callback", "ffi_call"})
_PRINTS = frozenset({"debug_print", "debug_callback"})
LAPACK = frozenset(
    {"lu", "cholesky", "triangular_solve", "tridiagonal_solve", "qr", "geqrf", "geqp3", "householder_product", "ormqr"}
    | {"svd", "eig", "eigh", "schur", "hessenberg", "tridiagonal"}
)
NEEDS_REPAIR = CALLBACKS | _PRINTS | LAPACK | {"custom_vjp_call", "while"}
_REWRITTEN = NEEDS_REPAIR | {"custom_jvp_call"}  # A custom rule may hide something that needs repair.
_MOST_COLUMNS = 256  # A loop whose Jacobian has more columns keeps to forward mode, which is then cheaper.

_Result = TypeVar("_Result")
_Arrays = list[jax.Array]
_Operands = Sequence[ArrayLike]
_Function = Callable[..., _Arrays]
# A Jacobian-vector product. `push(operands, places, changes, results)` takes the tangents `changes` of the operands at
# `places`, and returns the tangents of the floating-point `results`.
_Push = Callable[[_Operands, tuple[int, ...], _Arrays, _Arrays], _Arrays]


def run_repaired(closed: AnyJaxpr, *arguments: ArrayLike) -> _Arrays:
    return interpret(apply_repaired, closed, *arguments)


def has_missing_derivative(closed: AnyJaxpr) -> bool:
    """Return whether this traced derivative of a repaired function passes through a callback that has no rule."""
    return any(is_our_stage(eqn) and eqn.params["name"] == "_missing" for eqn in steps_in(bare(closed).eqns))


def apply_repaired(eqn: JaxprEqn, *operands: Any) -> _Arrays:
    """Return the results of one equation, with the repairs that it and its nested jaxprs need."""
    name = eqn.primitive.name
    if name in CALLBACKS:
        return _call_back(eqn, *operands)
    if name in _PRINTS:
        return _print(functools.partial(apply, eqn), *operands)
    if name in LAPACK:
        return _lapack.bind(*operands, operation=_Operation(eqn.primitive, tuple(eqn.params.items())))
    if name in ("custom_jvp_call", "custom_vjp_call"):
        push = _by_own_rule if name == "custom_jvp_call" else _by_rows
        value = functools.partial(run_repaired, eqn.params["call_jaxpr"])
        return _with_rule(value, functools.partial(push, functools.partial(apply, eqn)))(*operands)
    if any(step.primitive.name in _REWRITTEN for step in steps_in([eqn])):
        eqn = eqn.replace(params={key: _repaired_param(value) for key, value in eqn.params.items()})
    if name == "while":
        loop = functools.partial(apply, eqn)
        return _with_rule(loop, functools.partial(_by_columns, loop))(*operands)
    return apply(eqn, *operands)


def _repaired_param(item: Any) -> object:
    """Return a parameter of an equation, with any jaxprs in it repaired."""
    if isinstance(bare(item), Jaxpr):
        closed = jax.make_jaxpr(functools.partial(run_repaired, item))(*(v.aval for v in bare(item).invars))
        return closed if hasattr(item, "consts") else bare(closed)
    if isinstance(item, tuple) and any(isinstance(bare(part), Jaxpr) for part in item):
        return getattr(type(item), "_make", tuple)(map(_repaired_param, item))
    return item


def _repaired(function: Callable[..., _Result]) -> Callable[..., _Result]:
    def wrapped(*arguments: object) -> _Result:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), run_repaired(closed, *jax.tree.leaves(arguments)))

    return wrapped


def _with_rule(function: _Function, push: _Push) -> _Function:
    """Return `function` with `push` as its derivative rule."""
    custom = lasting_jvp(lambda *operands: function(*operands))

    @functools.partial(custom.defjvp, symbolic_zeros=True)
    def _jvp(operands: _Operands, tangents: Sequence[jax.Array | SymbolicZero]) -> tuple[_Arrays, Sequence[object]]:
        results, changes = custom(*operands), moving_leaves(tangents)
        zeros = [zero_from_primal(result, symbolic_zeros=True) for result in results]
        if not changes or not _inexact(results):
            return results, zeros
        pushed = iter(push(operands, tuple(changes), list(map(jnp.asarray, changes.values())), _inexact(results)))
        return results, [next(pushed) if _inexact([own]) else zero for own, zero in zip(results, zeros, strict=True)]

    return custom


def _call_back(eqn: JaxprEqn, *operands: ArrayLike) -> _Arrays:
    """Apply a callback, so that it can be batched and has NaN for its derivative."""
    def call(*operands: ArrayLike) -> _Arrays:
        if eqn.primitive.name != "io_callback":
            method = eqn.params["vmap_method"] or "sequential"
            return apply(eqn.replace(params=eqn.params | {"vmap_method": method}), *operands)
        # The solver calls a function any number of times and in any order, so an `io_callback` is treated as pure.
        shapes = [jax.ShapeDtypeStruct(aval_of(v).shape, aval_of(v).dtype) for v in eqn.outvars]
        if shapes:
            return jax.pure_callback(eqn.params["callback"], shapes, *operands, vmap_method="sequential")
        return _print(functools.partial(jax.debug.callback, eqn.params["callback"]), *operands)

    def push(operands: _Operands, places: tuple[int, ...], changes: _Arrays, results: _Arrays) -> _Arrays:
        return _shaped_like(results, jnp.broadcast_to(_missing(_flat(changes)), (_count(results),)))

    return _with_rule(call, push)(*operands)


def _print(show: Callable[..., object], *operands: ArrayLike) -> _Arrays:
    sequential_vmap(lambda *values: show(*values) or [])(*lax.stop_gradient(operands))
    return []


@jax.jit  # `has_missing_derivative` finds the call by this function's name.
def _missing(changes: jax.Array) -> jax.Array:
    return changes.sum() * np.nan


# --- Jacobian-vector products ---


def _by_own_rule(
    function: _Function, operands: _Operands, places: tuple[int, ...], changes: _Arrays, results: _Arrays
) -> _Arrays:
    """Return J v from the function's own forward rule, repaired."""
    def push(operands: _Operands, changes: _Arrays) -> _Arrays:
        here, rebuild = split_leaves(operands, places)
        return jax.jvp(lambda moved: _inexact(function(*rebuild(moved))), (here,), (changes,))[1]

    return _repaired(push)(operands, changes)


def _by_rows(
    function: _Function, operands: _Operands, places: tuple[int, ...], changes: _Arrays, results: _Arrays
) -> _Arrays:
    """Return J v, with J formed row by row in reverse mode.

    Transposing the reverse rule would be cheaper, but it need not be written in a way that JAX can see is linear.
    """

    def row(operands: _Operands, weights: jax.Array) -> jax.Array:
        here, rebuild = split_leaves(operands, places)
        _, pull = jax.vjp(lambda moved: _flat(_inexact(function(*rebuild(_shaped_like(here, moved))))), _flat(here))
        return pull(weights)[0]

    jacobian = jax.vmap(_repaired(row), (None, 0))(operands, _identity(results))
    return _shaped_like(results, (jacobian * _flat(changes)[None]).sum(axis=1))


def _by_columns(
    function: _Function, operands: _Operands, places: tuple[int, ...], changes: _Arrays, results: _Arrays
) -> _Arrays:
    """Return J v, with J formed column by column in forward mode. JAX can transpose that product, but not the loop."""

    def column(direction: jax.Array) -> jax.Array:
        return _flat(_by_own_rule(function, operands, places, _shaped_like(changes, direction), results))

    if _count(changes) > _MOST_COLUMNS:
        return _by_own_rule(function, operands, places, changes, results)
    return _shaped_like(results, (jax.vmap(column)(_identity(changes)) * _flat(changes)[:, None]).sum(axis=0))


# --- LAPACK ---


@dataclasses.dataclass(frozen=True)
class _Operation:
    """One of JAX's LAPACK primitives, with its parameters. Our primitive `_lapack` wraps it, and repairs its rules."""

    primitive: Primitive
    params: tuple[tuple[str, Hashable], ...]

    def __call__(self, *operands: ArrayLike) -> _Arrays:
        return jax.tree.leaves(self.primitive.bind(*operands, **dict(self.params)))


def _lapack_types(*operands: jax.core.ShapedArray, operation: _Operation) -> list[jax.core.ShapedArray]:
    return jax.tree.leaves(operation.primitive.abstract_eval(*operands, **dict(operation.params))[0])


def _lapack_jvp(
    operands: _Operands, tangents: Sequence[jax.Array | ad.Zero], *, operation: _Operation
) -> tuple[_Arrays, list[jax.Array | ad.Zero]]:
    results = _lapack.bind(*operands, operation=operation)
    changes = {i: own for i, own in enumerate(tangents) if not isinstance(own, ad.Zero)}
    pushed = iter(_by_own_rule(operation, operands, tuple(changes), list(changes.values()), results))
    return results, [next(pushed) if _inexact([own]) else ad.Zero(jax.typeof(own).to_tangent_aval()) for own in results]


def _lapack_transpose(
    cotangents: Sequence[jax.Array | ad.Zero], *operands: Any, operation: _Operation
) -> list[jax.Array | None]:
    """Transpose a linear operation. Each is linear in just one operand, which JAX passes as an `UndefinedPrimal`."""
    (place,) = [i for i, own in enumerate(operands) if ad.is_undefined_primal(own)]

    def pull(before: _Operands, after: _Operands, cotangents: _Arrays) -> jax.Array:
        return jax.linear_transpose(lambda own: operation(*before, own, *after), operands[place].aval)(cotangents)[0]

    pulled = _repaired(pull)(operands[:place], operands[place + 1 :], list(map(ad.instantiate_zeros, cotangents)))
    return [pulled if i == place else None for i in range(len(operands))]


def _lapack_batch(
    operands: _Operands, axes: Sequence[int | None], *, operation: _Operation
) -> tuple[_Arrays, list[int]]:
    results = _repaired(jax.vmap(operation, tuple(axes)))(*operands)
    return results, [0] * len(results)


def _one_at_a_time(*operands: jax.Array, operation: _Operation) -> _Arrays:
    if operands[0].ndim == (1 if operation.primitive.name == "tridiagonal_solve" else 2):
        return operation(*operands)
    return lax.map(lambda own: _one_at_a_time(*own, operation=operation), operands)


_lapack = Primitive("lapack")
_lapack.multiple_results = True
_lapack.def_impl(_one_at_a_time)
_lapack.def_abstract_eval(_lapack_types)
ad.primitive_jvps[_lapack], ad.primitive_transposes[_lapack] = _lapack_jvp, _lapack_transpose
batching.primitive_batchers[_lapack] = _lapack_batch
mlir.register_lowering(_lapack, mlir.lower_fun(lambda *operands, operation: operation(*operands)))
mlir.register_lowering(_lapack, mlir.lower_fun(_one_at_a_time), platform="cpu")


# --- Lists of arrays as real vectors ---


def _inexact(arrays: _Arrays) -> _Arrays:
    return [array for array in arrays if jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)]


def _count(arrays: _Arrays) -> int:
    """Count the real numbers in the arrays, two for each complex entry."""
    return sum(math.prod(jnp.shape(array)) * (1 + jnp.iscomplexobj(array)) for array in arrays)


def _identity(arrays: _Arrays) -> jax.Array:
    return jnp.eye(_count(arrays), dtype=jax.eval_shape(_flat, arrays).dtype)


def _flat(arrays: _Arrays) -> jax.Array:
    """Join the arrays into one vector. It is real, since a function of complex numbers need not be analytic."""
    parts = [part for a in arrays for part in ((jnp.real(a), jnp.imag(a)) if jnp.iscomplexobj(a) else (a,))]
    return jnp.concatenate(list(map(jnp.ravel, parts)))


def _shaped_like(arrays: _Arrays, flat: jax.Array) -> _Arrays:
    """Undo `_flat`: split a real vector into arrays with the shapes and dtypes of `arrays`."""
    shaped, start = [], 0
    for array in arrays:
        own = flat[start : (start := start + _count([array]))].astype(jnp.finfo(jax.typeof(array).dtype).dtype)
        shaped.append((lax.complex(*jnp.split(own, 2)) if jnp.iscomplexobj(array) else own).reshape(jnp.shape(array)))
    return shaped
