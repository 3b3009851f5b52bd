"""Control flow that is written once, and runs in Python on known values and in XLA on traced ones.

A *stage* is a jitted function. The code between stages does no arithmetic, since outside a trace each stray operation
would be a compilation of its own. So a stage is compiled only when a problem first reaches it, and Ctrl-C is heard.
"""

import contextlib
import contextvars
import functools
import itertools
import os
import re
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, get_opaque_trace_state
from jax.sharding import PartitionSpec

from jaxrsc._tracing.jaxprs import apply, bare, interpret, steps_in

# ----------------------------------------------------------------------------------------------------------------------
# Bound the code that is kept for equations which may never be solved again.
#
# JAX keeps thousands of compiled versions of a jitted function. Each takes megabytes and some tens of memory maps, of
# which Linux allows a process 65,530. So the functions that were compiled for a user's program are noted here, and
# their
# caches are emptied from time to time. Those that see arrays alone serve every equation, and are left as they are.


MOST_PROGRAMS = 128  # new ones between two clearings; they take 0.6 GB, and a program in use is compiled once more

_compiled_for_programs: weakref.WeakSet[Any] = weakref.WeakSet()
_new_programs = itertools.count(1)


class Transient:
    """A pytree whose structure is that of a user's function, so that there is no end to its kinds."""


def bounded_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, for a lasting function whose arguments may hold a `Transient`."""

    @functools.wraps(function)
    def noting(*arguments: Any, **settings: Any) -> Any:  # it runs only when JAX traces it
        if any(map(_is_transient, jax.tree.leaves(arguments, is_leaf=_is_transient))):
            _compiled_for_programs.add(jitted)
        return function(*arguments, **settings)

    jitted = jax.jit(noting, **options)
    return jitted


def count_new_program() -> None:
    if next(_new_programs) % MOST_PROGRAMS == 0:
        for jitted in list(_compiled_for_programs):
            jitted.clear_cache()


def _is_transient(node: object) -> bool:
    return isinstance(node, Transient)


# ----------------------------------------------------------------------------------------------------------------------
# Control flow that is written once, and runs in Python on known values and in XLA on traced ones.
#
# A *stage* is a jitted function. The code between stages does no arithmetic, since outside a trace each stray operation
# would be a compilation of its own. So a stage is compiled only when a problem first reaches it, and Ctrl-C is heard.


Carry = TypeVar("Carry")

# LLVM's level of optimisation for stages whose arrays are within these sizes. On the first, calling a stage takes
# longer than running it; on the second, LAPACK and XLA's loops do, so vectorising would gain nothing.
_LEVELS = ((2**10, 0), (2**15, 1))
_QUICKEST: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 0,
}
_MOST_PARTS = 32  # XLA's own number
_LIGHTNESS = 32  # about a panel's unknowns, of which a light stage copies most and computes few

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def stage(
    function: Any = None, *, static: str | tuple[str, ...] = (), is_light: Any = False, is_hot: Any = False
) -> Any:
    """Compile a function once for each set of shapes, and of values of the arguments named in `static`.

    One that `is_light` does so little with its arrays, or so seldom, that it is compiled as if they were smaller.
    One that `is_hot` runs long or often, and is always optimised. Each may also be a function of the arguments.
    """
    if function is None:
        return functools.partial(stage, static=static, is_light=is_light, is_hot=is_hot)
    nested = bounded_jit(function, static_argnames=static)

    @functools.cache
    def alone(level: int | None) -> Any:
        return bounded_jit(function, static_argnames=static, compiler_options=_compiler_options(level))

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> Any:
        if get_opaque_trace_state() != _NO_TRACE:  # only an outermost `jit` may choose how it is compiled
            # In a derivative rule JAX names the mesh even if there is none, and would trace each stage again for that.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return nested(*arguments, **settings)
        if is_hot(*arguments) if callable(is_hot) else is_hot:
            return alone(None)(*arguments, **settings)
        size = max((getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments)), default=1)
        size //= _LIGHTNESS if (is_light(*arguments) if callable(is_light) else is_light) else 1
        return alone(next((level for most, level in _LEVELS if size <= most), None))(*arguments, **settings)

    return call


@functools.cache
def _compiler_options(level: int | None) -> dict[str, Any]:
    """XLA's older CPU code generator takes half the time for as fast a stage, and half again if it need not be fast."""
    if jax.default_backend() != "cpu":
        return {}
    # Each part that the code is split into takes time to set up, which only a core of its own repays.
    parts = 1 if level == 0 else min(os.cpu_count() or 1, _MOST_PARTS)
    chosen = _QUICKEST | {"xla_cpu_parallel_codegen_split_count": parts, "xla_backend_optimization_level": level}
    flags = os.environ.get("XLA_FLAGS", "")  # what the user has set there stands
    options = {name: value for name, value in chosen.items() if value is not None and name not in flags}
    return {name: value for name, value in options.items() if name in _known_options()}


@functools.cache
def _known_options() -> set[str]:
    """Those that this version of XLA has. Each trial is a compilation, so they are first tried together."""
    return {*_QUICKEST} if _compiles_with(_QUICKEST) else {n for n in _QUICKEST if _compiles_with({n: _QUICKEST[n]})}


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def plainly(*arguments: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which work on known `arguments` under a plain `grad` shares the stages compiled without it."""
    return contextlib.nullcontext() if is_traced(arguments) or is_compiling() else jax.core.eval_context()


def is_compiling() -> bool:
    """Whether even known values are being traced, as under `jit` but not under a plain `grad` or `vmap`."""
    return get_opaque_trace_state() != _NO_TRACE and is_traced(jax.device_put(np.False_))


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def library_for(*trees: Any) -> Any:
    """`numpy` for known values, in which it compiles nothing; else `jax.numpy`."""
    return jnp if is_traced(trees) else np


def has_values(*arrays: Any) -> bool:
    """False in a trace, and where a tree function has put other things in place of a result's arrays."""
    return not is_traced(arrays) and all(isinstance(own, jax.Array | np.ndarray | np.generic) for own in arrays)


def is_known(flag: Any) -> bool:
    """Whether `flag` is true already, so that what it rules out need not even be compiled."""
    return not isinstance(flag, jax.core.Tracer) and bool(flag)


def repeat(step: Callable[[Carry], tuple[Carry, Any, Any]], carry: Carry) -> tuple[Carry, Any]:
    """Call `carry, output, done = step(carry)` until done; return the last carry and output.

    Inside a trace, the first carry must hold something traced.
    """
    if not is_traced(carry):
        done = False
        while not done:
            carry, output, done = step(carry)
        return carry, output
    step = jax.jit(step)  # so that finding the output's shapes does not trace it twice

    # Given a condition on one variable alone, XLA looks for a trip count by copying the whole body, at each of its
    # many passes. That would be a third of the time to compile; a condition on two makes it give up at once.
    def goes_on(state: Any) -> jax.Array:
        return ~state[2] & (state[3] >= 0)

    start: Any = carry, zeros_for(step, carry)[1], np.False_, np.int32(0)
    return lax.while_loop(goes_on, lambda state: (*step(state[0]), state[3] + 1), start)[:2]


def only_if(
    is_needed: jax.Array, function: Callable[..., Carry], arguments: tuple[Any, ...], otherwise: Carry
) -> Carry:
    """Call the function in a loop of one trip or none, since under `vmap` a branch would be taken in any case."""

    def once(state: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        # XLA would hoist out of the loop whatever did not depend on its state.
        tied = jax.tree.map(lambda leaf: jnp.where(state[0], leaf, jnp.zeros_like(leaf)), arguments)
        return jnp.bool_(False), function(*tied)

    return lax.while_loop(lambda state: state[0], once, (is_needed, otherwise))[1]


def zeros_for(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros shaped like what `function` returns."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *arguments))


def zeros_beside(array: Any, shape: tuple[int, ...]) -> Any:
    """Zeros of `array`'s type that cost neither a compilation outside a trace nor a large constant inside one."""
    return library_for(array).zeros(shape, array.dtype)


# ----------------------------------------------------------------------------------------------------------------------
# Explicit mesh axes would refuse many of the solver's operations, so it runs with automatic ones in their place.


_REFUSAL = (
    "This call does not work with explicit mesh axes. Give `jax.make_mesh` axis_types of `jax.sharding.AxisType.Auto`, "
    "or make the call and its arrays inside `with jax.set_mesh(None):`."
)
_NAMES_EXPLICIT_AXES = re.compile(r"axis_types=\([\w, ]*Explicit|\{Explicit:")


def explicit_mesh(*arguments: Any) -> Any:
    """The mesh that the arguments or the context have, if its axes are explicit."""
    if jax.device_count() == 1 and not is_traced(arguments) and jax.sharding.get_abstract_mesh().empty:
        return None
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    if any(kind.manual_axis_type.varying for kind in types):
        raise TypeError("Pass check_vma=False to `jax.shard_map`, or shard the batch and use `jax.vmap` alone.")
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return mesh if mesh is not None and mesh.explicit_axes else None


def with_automatic_axes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Leave sharding inside `function` to the compiler. Its keyword arguments are static."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **settings: Any) -> Any:
        if (mesh := explicit_mesh(arguments)) is None:
            return function(*arguments, **settings)
        bound = functools.partial(function, **settings)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(bound, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arguments)

    return wrapped


def outside_explicit_mesh() -> Any:
    """A context to trace the user's functions in, so that they can later run `with_automatic_axes`."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def without_explicit_axes(closed: Any) -> Any:
    """What a function makes of an array that it closes over has that array's axes, until it is traced anew."""
    if not any(map(_is_explicit, (jaxpr := bare(closed)).constvars)):
        return closed

    def step(eqn: Any, *operands: Any) -> Any:
        if eqn.primitive.name == "jit":
            return interpret(step, eqn.params["jaxpr"], *operands)
        if eqn.primitive.name == "reshard":
            return operands
        unsaid = dict.fromkeys({"sharding", "out_sharding"} & {*eqn.params})
        return apply(eqn.replace(params=eqn.params | unsaid), *operands)

    inputs, count = [*jaxpr.constvars, *jaxpr.invars], len(jaxpr.constvars)
    types: list[Any] = [own.aval for own in inputs]
    plain = (jax.core.ShapedArray(own.shape, own.dtype, own.weak_type) for own in types)
    anew = jax.make_jaxpr(functools.partial(interpret, step, jaxpr.replace(constvars=[], invars=inputs)))(*plain)
    jaxpr = bare(anew)
    jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *jaxpr.invars[:count]], invars=jaxpr.invars[count:])
    return ClosedJaxpr(jaxpr, [*anew.consts, *closed.consts])


def blame_explicit_axes(error: Exception) -> None:
    """Loops and custom rules keep their axes even so, and JAX then refuses them deep inside the solver."""
    if _NAMES_EXPLICIT_AXES.search(str(error)):
        raise TypeError(_REFUSAL) from error


def refuse_explicit_axes(jaxpr: Any) -> None:
    if any(_is_explicit(own) for eqn in steps_in(jaxpr.eqns) for own in eqn.outvars):
        raise TypeError(_REFUSAL)


def _is_explicit(variable: Any) -> bool:
    return isinstance(variable.aval, jax.core.ShapedArray) and bool(variable.aval.sharding.mesh.explicit_axes)


# ----------------------------------------------------------------------------------------------------------------------
# JAX's debugging modes are for the user's code. Ours always runs with jit on and with standard promotion.
#
# So all that JAX or the user can call from outside is wrapped `in_own_modes`: entry points, and the rules that a
# transformation calls after they have returned. Nothing below them need care.
#
# The same wrapper asks for full precision in matrix products, which an accelerator would otherwise round to about three
# digits in float32. That holds in the user's functions too, since no check of a residual can see an error in the
# equation
# itself. A product that names its own `precision` keeps it.


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Modes(NamedTuple):
    is_jit_disabled: bool
    promotion: Any


_OWN = _Modes(False, "standard")
_set_aside: contextvars.ContextVar[_Modes] = contextvars.ContextVar("the user's modes", default=_OWN)


def in_own_modes(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        current = _Modes(jax.config.jax_disable_jit, jax.config.jax_numpy_dtype_promotion)  # type: ignore[attr-defined]
        try:
            with jax.default_matmul_precision("highest"):
                if current == _OWN:
                    return function(*arguments, **keywords)
                with _switched(_OWN, aside=current):
                    return function(*arguments, **keywords)
        except Exception as error:
            blame_explicit_axes(error)
            raise

    return wrapped


def call_in_users_modes(function: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
    """Call one of the user's functions in the modes that the entry point was called in."""
    if not has_users_modes():
        return function(*arguments, **keywords)
    with _switched(_set_aside.get(), aside=_OWN):
        return function(*arguments, **keywords)


def has_users_modes() -> bool:
    return _set_aside.get() != _OWN


def without_users_modes() -> contextlib.AbstractContextManager[None]:
    """For a trial of the user's functions, at dtypes that they may not have been written for."""
    return _switched(_OWN, aside=_OWN)


@contextlib.contextmanager
def _switched(modes: _Modes, aside: _Modes) -> Iterator[None]:
    token = _set_aside.set(aside)
    try:
        with jax.disable_jit(modes.is_jit_disabled), jax.numpy_dtype_promotion(modes.promotion):
            yield
    finally:
        _set_aside.reset(token)


@contextlib.contextmanager
def tolerating_nans() -> Iterator[None]:
    """An iterate may well be NaN on the way to a success, so only a result is for the user's checks to see."""
    with jax.debug_nans(False), jax.debug_infs(False), np.errstate(all="ignore"):
        yield


def has_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def in_current_precision(tree: Any) -> Any:
    """Round the 64-bit arrays of an earlier result, if 64-bit mode has been turned off since."""

    def rounded(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray)
        if not is_array or (dtype := jax.dtypes.canonicalize_dtype(leaf.dtype)) == leaf.dtype:
            return leaf
        return leaf.astype(dtype) if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf).astype(dtype)

    return tree if has_x64() else jax.tree.map(rounded, tree)
