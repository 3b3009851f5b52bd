"""Stages and loops, and the JAX settings that the solver runs under.

Control flow is written once, and runs in Python on known values and in XLA on traced ones. A *stage* is a jitted
function. The code between stages does no arithmetic, since outside a trace each stray operation would be a compilation
of its own. So a stage is compiled only when a problem first reaches it, and Ctrl-C can interrupt a solve.

JAX keeps thousands of compiled versions of a jitted function, for equations that may never be solved again. Each takes
megabytes and some tens of memory maps, of which Linux allows a process 65,530. So `bounded_jit` records the functions
that were compiled for a user's program, and their caches are cleared from time to time. Functions of arrays alone serve
every equation, and keep their caches.

JAX refuses many of the solver's operations on a device mesh with explicit axes, so the solver runs
`with_automatic_axes`. It also runs `in_own_modes`, since JAX's debugging modes are meant for the user's code.
"""

import contextlib
import contextvars
import functools
import itertools
import os
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple, ParamSpec, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, get_opaque_trace_state
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from jaxrsc._tracing.arrays import Array, Tree
from jaxrsc._tracing.jaxprs import apply, bare, interpret, steps_in

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Carry = TypeVar("Carry")
_Trait = bool | Callable[..., object]  # A flag, or a function of a stage's positional arguments that gives one.

# The caches are cleared after this many new programs, which take 0.6 GB. A program still in use is then compiled again.
MOST_PROGRAMS = 128
# A stage whose arrays have at most this many numbers is compiled without LLVM's optimiser. Optimising all stages makes
# a first call up to 1.5 times as long, and optimising none makes a system on many panels 2.5 times as slow.
_SMALL = 2**15
_QUICKEST: dict[str, int] = {  # These options of XLA give the shortest compilation.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 0,
}
_MOST_PARTS = 32  # By default, XLA splits the code into this many parts, to compile them in parallel.

_REFUSAL = (
    "This call does not work with explicit mesh axes. Give `jax.make_mesh` axis_types of `jax.sharding.AxisType.Auto`, "
    "or make the call and its arrays inside `with jax.set_mesh(None):`."
)
_NAMES_EXPLICIT_AXES = re.compile(r"axis_types=\([\w, ]*Explicit|\{Explicit:")

_compiled_for_programs: weakref.WeakSet[Any] = weakref.WeakSet()
_new_programs = itertools.count(1)

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


# --- Bounded caches ---


class Transient:
    """The base class of pytrees whose structure depends on a user's function, and so has unlimited variety."""


def bounded_jit(function: Callable[..., Result], **options: Any) -> Callable[..., Result]:
    """Apply `jax.jit`, and let `count_new_program` clear the cache once an argument has held a `Transient`."""

    @functools.wraps(function)
    def noting(*arguments: object, **settings: object) -> Result:  # This runs only while JAX traces it.
        if any(map(_is_transient, jax.tree.leaves(arguments, is_leaf=_is_transient))):
            _compiled_for_programs.add(jitted)
        return function(*arguments, **settings)

    jitted = jax.jit(noting, **options)
    return jitted


def count_new_program() -> None:
    """Count one more user's program, and clear the caches of `bounded_jit` after every `MOST_PROGRAMS`."""
    if next(_new_programs) % MOST_PROGRAMS == 0:
        for jitted in list(_compiled_for_programs):
            jitted.clear_cache()


def _is_transient(node: object) -> bool:
    return isinstance(node, Transient)


# --- Stages ---


@overload
def stage(
    function: Callable[..., Result], *, static: str | tuple[str, ...] = (), is_hot: _Trait = False
) -> Callable[..., Result]: ...
@overload
def stage(
    *, static: str | tuple[str, ...] = (), is_hot: _Trait = False
) -> Callable[[Callable[..., Result]], Callable[..., Result]]: ...
def stage(
    function: Callable[..., Result] | None = None, *, static: str | tuple[str, ...] = (), is_hot: _Trait = False
) -> Callable[..., object]:
    """Compile a function once for each set of shapes, and of values of the arguments named in `static`.

    Outside a trace, a stage with small arrays is not optimised, so that it compiles sooner, unless it `is_hot`: it runs
    long or often. That flag may be a function of the arguments.
    """
    if function is None:
        return functools.partial(stage, static=static, is_hot=is_hot)
    nested = bounded_jit(function, static_argnames=static)

    @functools.cache
    def alone(is_optimised: bool) -> Callable[..., Result]:
        return bounded_jit(function, static_argnames=static, compiler_options=_compiler_options(is_optimised))

    @functools.wraps(function)
    def call(*arguments: object, **settings: object) -> Result:
        if get_opaque_trace_state() != _NO_TRACE:  # Only an outermost `jit` may have compiler options.
            # In a derivative rule JAX names the mesh even if there is none, and would trace each stage again for that.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return nested(*arguments, **settings)
        is_large = any(getattr(leaf, "size", 1) > _SMALL for leaf in jax.tree.leaves(arguments))
        return alone(is_large or bool(is_hot(*arguments) if callable(is_hot) else is_hot))(*arguments, **settings)

    return call


@functools.cache
def _compiler_options(is_optimised: bool) -> dict[str, int]:
    """Return XLA's options for a stage. Its older CPU code generator takes half the time, and its code is as fast."""
    if not is_on_cpu():
        return {}
    # Each part of the code takes time to set up, which pays only if the part has a core to itself.
    parts = min(os.cpu_count() or 1, _MOST_PARTS)
    optimised = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": parts}
    chosen, flags = optimised if is_optimised else _QUICKEST, os.environ.get("XLA_FLAGS", "")  # The user's come first.
    return {name: value for name, value in chosen.items() if name in _known_options() and name not in flags}


@functools.cache
def _known_options() -> set[str]:
    """Return the options that this version of XLA has. Each trial is a compilation, so all are first tried at once."""
    return {*_QUICKEST} if _compiles_with(_QUICKEST) else {n for n in _QUICKEST if _compiles_with({n: _QUICKEST[n]})}


def _compiles_with(options: dict[str, int]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def plainly(*arguments: object) -> contextlib.AbstractContextManager[None]:
    """Return a context in which known `arguments` under a plain `grad` reuse the stages compiled outside it."""
    return contextlib.nullcontext() if is_traced(arguments) or is_compiling() else jax.core.eval_context()


def is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def is_compiling() -> bool:
    """Tell whether even known values are being traced, as under `jit` but not under a plain `grad` or `vmap`."""
    return get_opaque_trace_state() != _NO_TRACE and is_traced(jax.device_put(np.False_))


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def library_for(*trees: object) -> ModuleType:
    """Return `numpy` for known values, since it compiles nothing, and `jax.numpy` for traced ones."""
    return jnp if is_traced(trees) else np


def has_values(*arrays: object) -> bool:
    """Tell whether these are all known arrays, and neither tracers nor objects that a tree function put there."""
    return not is_traced(arrays) and all(isinstance(own, jax.Array | np.ndarray | np.generic) for own in arrays)


def is_known(flag: ArrayLike) -> bool:
    """Tell whether `flag` is known to be true, so that what it rules out need not even be compiled."""
    return not isinstance(flag, jax.core.Tracer) and bool(flag)


def repeat(step: Callable[[Carry], tuple[Carry, Result, ArrayLike]], carry: Carry) -> tuple[Carry, Result]:
    """Call `carry, output, done = step(carry)` until done; return the last carry and output.

    Inside a trace, the first carry must hold something traced.
    """
    if not is_traced(carry):
        done: ArrayLike = False
        while not done:
            carry, output, done = step(carry)
        return carry, output
    step = jax.jit(step)  # Finding the output's shapes then costs no second trace.

    # Given a condition on one variable alone, XLA looks for a trip count by copying the whole body, at each of its
    # many passes. That would be a third of the time to compile; a condition on two makes it give up at once.
    def goes_on(state: tuple[Carry, Result, jax.Array, jax.Array]) -> jax.Array:
        return ~state[2] & (state[3] >= 0)

    start: Any = carry, zeros_for(step, carry)[1], np.False_, np.int32(0)
    return lax.while_loop(goes_on, lambda state: (*step(state[0]), state[3] + 1), start)[:2]


def only_if(
    is_needed: jax.Array, function: Callable[..., Carry], arguments: tuple[object, ...], otherwise: Carry
) -> Carry:
    """Return `function(*arguments)` if it is needed, and else `otherwise`.

    This is a loop of one trip or none, since `vmap` would evaluate both sides of a `cond`.
    """

    def once(state: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        # XLA would hoist out of the loop whatever did not depend on its state.
        tied = jax.tree.map(lambda leaf: jnp.where(state[0], leaf, jnp.zeros_like(leaf)), arguments)
        return jnp.bool_(False), function(*tied)

    return lax.while_loop(lambda state: state[0], once, (is_needed, otherwise))[1]


def zeros_for(function: Callable[..., Result], *arguments: object) -> Result:
    """Return zeros shaped like the result of `function`, without running it."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *arguments))


def zeros_beside(array: Array, shape: tuple[int, ...]) -> Any:
    """Return zeros of `array`'s dtype that cost neither a compilation outside a trace nor a large constant in one."""
    return library_for(array).zeros(shape, array.dtype)


# --- Explicit mesh axes ---


def explicit_mesh(*arguments: object) -> jax.sharding.AbstractMesh | None:
    """Return the device mesh of the context or of the arguments if it has explicit axes, and else None."""
    if jax.device_count() == 1 and not is_traced(arguments) and jax.sharding.get_abstract_mesh().empty:
        return None
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    if any(kind.manual_axis_type.varying for kind in types):
        raise TypeError("Pass check_vma=False to `jax.shard_map`, or shard the batch and use `jax.vmap` alone.")
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return mesh if mesh is not None and mesh.explicit_axes else None


def with_automatic_axes(function: Callable[..., Result]) -> Callable[..., Result]:
    """Leave sharding inside `function` to the compiler. Its keyword arguments are static."""

    @functools.wraps(function)
    def wrapped(*arguments: object, **settings: object) -> Result:
        if (mesh := explicit_mesh(arguments)) is None:
            return function(*arguments, **settings)
        bound = functools.partial(function, **settings)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(bound, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arguments)

    return wrapped


def outside_explicit_mesh() -> contextlib.AbstractContextManager[object]:
    """Return a context to trace the user's functions in, so that they can later run `with_automatic_axes`."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def without_explicit_axes(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Trace a jaxpr again without shardings, if it closes over an array that has explicit axes.

    Otherwise everything that it computes from that array would keep those axes.
    """
    if not any(map(_is_explicit, (jaxpr := bare(closed)).constvars)):
        return closed

    def step(eqn: JaxprEqn, *operands: jax.Array) -> Sequence[jax.Array]:
        if eqn.primitive.name == "jit":
            return interpret(step, eqn.params["jaxpr"], *operands)
        if eqn.primitive.name == "reshard":
            return operands
        unsharded = dict.fromkeys({"sharding", "out_sharding"} & {*eqn.params})
        return apply(eqn.replace(params=eqn.params | unsharded), *operands)

    inputs, count = [*jaxpr.constvars, *jaxpr.invars], len(jaxpr.constvars)
    types: list[Any] = [own.aval for own in inputs]
    plain = (jax.core.ShapedArray(own.shape, own.dtype, own.weak_type) for own in types)
    anew = jax.make_jaxpr(functools.partial(interpret, step, jaxpr.replace(constvars=[], invars=inputs)))(*plain)
    jaxpr = bare(anew)
    jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *jaxpr.invars[:count]], invars=jaxpr.invars[count:])
    return ClosedJaxpr(jaxpr, [*anew.consts, *closed.consts])


def _blame_explicit_axes(error: Exception) -> None:
    """Raise a clearer error if JAX's own names explicit axes.

    Loops and custom rules keep their axes despite `without_explicit_axes`, and JAX refuses them deep in the solver.
    """
    if _NAMES_EXPLICIT_AXES.search(str(error)):
        raise TypeError(_REFUSAL) from error


def refuse_explicit_axes(jaxpr: Jaxpr) -> None:
    if any(_is_explicit(own) for eqn in steps_in(jaxpr.eqns) for own in eqn.outvars):
        raise TypeError(_REFUSAL)


def _is_explicit(variable: Var) -> bool:
    return isinstance(variable.aval, jax.core.ShapedArray) and bool(variable.aval.sharding.mesh.explicit_axes)


# --- JAX's global modes ---


class _Modes(NamedTuple):
    is_jit_disabled: bool
    promotion: str


_OWN = _Modes(False, "standard")
_set_aside: contextvars.ContextVar[_Modes] = contextvars.ContextVar("the user's modes", default=_OWN)


def in_own_modes(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `function` run with `jit` on, standard dtype promotion, and full precision in matrix products.

    This wraps all that JAX or the user can call from outside: the entry points, and the rules that a transformation
    calls after they have returned. So no code below them need consider the modes.

    An accelerator would otherwise round float32 products to about three digits. Full precision holds in the user's
    functions too, since no check of a residual can see an error in the equation itself. A product that names its own
    `precision` keeps it.
    """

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
            _blame_explicit_axes(error)
            raise

    return wrapped


def call_in_users_modes(function: Callable[..., Result], *arguments: object, **keywords: object) -> Result:
    """Call one of the user's functions in the modes that the entry point was called in."""
    if not has_users_modes():
        return function(*arguments, **keywords)
    with _switched(_set_aside.get(), aside=_OWN):
        return function(*arguments, **keywords)


def has_users_modes() -> bool:
    """Tell whether the entry point was called in other modes than the solver's own."""
    return _set_aside.get() != _OWN


def without_users_modes() -> contextlib.AbstractContextManager[None]:
    """Return a context to try the user's functions in, at dtypes that they may not have been written for."""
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
    """Turn off the checks for NaN and infinity. They are for results: a solve may well meet NaN and yet succeed."""
    with jax.debug_nans(False), jax.debug_infs(False), np.errstate(all="ignore"):
        yield


def has_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def in_current_precision(tree: Tree) -> Tree:
    """Round the 64-bit arrays of an earlier result, if 64-bit mode has been turned off since."""

    def rounded(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray)
        if not is_array or (dtype := jax.dtypes.canonicalize_dtype(leaf.dtype)) == leaf.dtype:
            return leaf
        return leaf.astype(dtype) if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf).astype(dtype)

    return tree if has_x64() else jax.tree.map(rounded, tree)
