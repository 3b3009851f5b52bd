"""The public function `fit`, and its result `Fit`, which prints as a table and explains how the fit ended."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrsc._arguments import check_count, import_tqdm
from jaxrsc._fitting.errors import errors_and_covariance, propagated
from jaxrsc._fitting.evidence import Choice
from jaxrsc._fitting.inputs import prepare, trace_differentiable
from jaxrsc._fitting.matrices import jacobian_and_value, nonzero
from jaxrsc._fitting.minimum import Progress
from jaxrsc._fitting.objective import Objective, Raveling
from jaxrsc._fitting.optax_descent import Optimizer, trace_optimizer
from jaxrsc._fitting.optimum import MAX_DENSE_PARAMETERS, find_optimum
from jaxrsc._results.solution import Status
from jaxrsc._results.storage import Stored
from jaxrsc._tracing.control import has_values, in_own_modes, stage, with_automatic_axes
from jaxrsc._tracing.jaxprs import steps_in
from jaxrsc._tracing.program import Program

if TYPE_CHECKING:
    import optax

_MAX_ROWS = 20  # The printed table fills about a screen.
_MAX_NAMES = 8  # The names in a message fill about a line.
_LARGE_ARRAY = 2**15  # An array with more numbers makes a model expensive. A padded scalar solution has half as many.

_Values = TypeVar("_Values")

_NO_WEIGHT = {
    Choice.ZERO: (
        "`penalty_weight` runs off to zero: the data are most probable with no penalty, as if they had no noise. "
        "Give `sigma`, or raise it if it leaves out the model's own error, or give `penalty_weight` a number."
    ),
    Choice.INFINITE: (
        "`penalty_weight` runs off to infinity: the data are most probable where `penalty` is least, so they show "
        "nothing more than that. Check that `sigma` is not too large, fit a simpler model, or give `penalty_weight` a "
        "number."
    ),
    Choice.UNDETERMINED: (
        "The data do not determine `penalty_weight`: the evidence has no clear peak. Give `sigma` or more data, start "
        "closer to the optimum, or give `penalty_weight` a number."
    ),
    Choice.IMPRECISE: (
        "`penalty_weight` cannot be chosen, since rounding hides in which directions `penalty` is flat. Use 64 bits, "
        "fewer parameters or a lower derivative in `penalty`, or give `penalty_weight` a number."
    ),
    Choice.NOT_GAUSSIAN: (
        'penalty_weight="evidence" needs a `penalty` that is a Gaussian prior: a sum of squares of terms that are '
        "linear in the parameters. Fit the variables in which it is one, such as logarithms, or give `penalty_weight` "
        "a number."
    ),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Stored):
    """What `fit` found: an immutable pytree. Under `vmap`, every array gains the batch axes in front.

    Attributes:
        params: The best parameters found, with the structure of `initial`.
        standard_errors: Shaped like `params`; infinite for a parameter that the data do not determine, and NaN for
            one on a bound, or where `message` says why they cannot be estimated. For a complex parameter, the errors
            of its real and imaginary parts, as one complex number.
        covariance: Shape (P, P), over the raveled leaves of `params` in the order of `jax.tree.leaves`. A complex
            entry counts twice: its real part, then its imaginary part.
        residuals: `model(params) - data`, shaped like `data`, with NaN for a missing value.
        penalty_weight: The number that multiplies the penalty: the one given, or the one that the evidence chose.
        loss: The weighted sum of squares, or of the terms of a robust loss, plus the weighted penalty, at `params`.
        history: Shape (max_steps + 1,): the lowest loss after 0, 1, ... steps. From `steps` on it repeats `loss`.
            While the evidence chooses the weight, each entry has the weight of its time, so it may rise.
        steps: How many trial steps were made, rejected ones included.
        status: A `Status` code: SUCCESS, NOT_CONVERGED, SINGULAR or NONFINITE.

    >>> x = np.arange(4.0)
    >>> print(jaxrsc.fit(lambda p: p["slope"] * x + p["offset"], {"slope": 0, "offset": 0}, [1.1, 2.9, 5.1, 6.9]))
    Fit: SUCCESS after 1 step, loss 0.032
    parameter  value  standard error
    offset      1.06            0.11
    slope       1.96           0.057
    """

    __module__ = "jaxrsc"

    params: Any
    standard_errors: Any
    covariance: Array
    loss: Array
    history: Array
    steps: Array
    status: Array
    residuals: Any
    penalty_weight: Array
    _spread: Array  # (P, K): A factor F of the covariance F F^T, in the rows of the parameters with finite errors.
    _choice: Array  # A `Choice`, which says why the evidence chose no weight.

    @property
    def success(self) -> Array:
        """Whether `params` is an isolated local optimum: a boolean array."""
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> str:
        """Outside a trace: how the fit ended and what to try."""
        if not self._has_values():
            return "The outcome is not known inside a trace; use `status`."
        status = np.asarray(self.status)
        if status.ndim:
            failures = np.argwhere(status != Status.SUCCESS)
            if not len(failures):
                return f"All {status.size} fits converged."
            first = tuple(failures[0].tolist())
            member = jax.tree.map(lambda leaf: np.asarray(leaf)[first], self)
            return f"{len(failures)} of {status.size} fits failed. The first is {list(first)}: {member.message}"
        if status == Status.NONFINITE:
            return (
                "The loss or its derivative is not finite. Choose an `initial` at which the model works, "
                "and check that `data` has finite values and that `sigma` is positive. "
                "Any `bounds` must contain `initial`, `loss_scale` must be positive, and `penalty_weight` must not be "
                "negative. A covariance for `sigma` must be symmetric and positive definite."
            )
        return " ".join([self._ending(), *self._caveats()])

    @in_own_modes
    def propagate(self, f: Callable[[Any], _Values]) -> tuple[_Values, _Values]:
        """Return `f(params)` and its standard errors, to first order in the errors of `params`.

        Args:
            f: Maps one set of parameters to an array of any shape, or a pytree of arrays. It may call a solver.

        Returns:
            The values, and their errors in the same shapes; for a batch of fits, with the batch axes in front. The two
            parts of a complex value have their errors as one complex number. Parameters on a bound are held fixed, and
            a value that depends on no others has the error NaN. One that depends on an undetermined parameter has inf.

        >>> x = np.arange(4.0)
        >>> line = jaxrsc.fit(lambda p: p[0] + p[1] * x, np.zeros(2), [1.1, 2.9, 5.1, 6.9], sigma=0.1)
        >>> value, error = line.propagate(lambda p: p[0] + p[1] * 1.5)
        >>> print(f"{value:.2f} +- {error:.2f}")
        4.00 +- 0.05
        """
        if not callable(f):
            raise TypeError(f"`f` must be a function of the parameters, not a {type(f).__name__}.")
        axes = np.ndim(self.status)
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[axes:], jax.typeof(a).dtype), self.params)
        program = trace_differentiable("f", f, shapes)
        if not jax.tree.leaves(program.graph.outputs):
            raise TypeError(f"`f` must return an array or a pytree of arrays, not {program.graph.outputs!r}.")
        return cast("tuple[_Values, _Values]", _propagate(program, self.params, self.standard_errors, self._spread))

    def __repr__(self) -> str:
        if not self._has_values():
            return f"Fit(status={self.status!r})"
        if np.ndim(self.status):
            succeeded = np.count_nonzero(np.asarray(self.status) == Status.SUCCESS)
            return f"Fit(batch={np.shape(self.status)}, {succeeded} of {np.size(self.status)} succeeded)"
        count = sum(np.size(leaf) for leaf in jax.tree.leaves(self.params))
        return f"Fit({Status(int(self.status)).name}, parameters={count}, loss={self.loss:.6g}, steps={self.steps})"

    def __str__(self) -> str:
        if not self._has_values() or np.ndim(self.status):
            return repr(self)
        entries = self._entries()
        rows = [("parameter", "value", "standard error")]
        rows += [
            (name, f"{value:.{_digits(value, error)}g}", f"{error:.2g}") for name, value, error in entries[:_MAX_ROWS]
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"Fit: {Status(int(self.status)).name} after {self._steps_in_words()}, loss {self.loss:.6g}"]
        lines += [f"{name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}" for name, value, error in rows]
        if len(entries) > _MAX_ROWS:
            lines.append(f"... and {len(entries) - _MAX_ROWS} more")
        if self.status != Status.SUCCESS or self._caveats():
            lines.append(self.message)
        return "\n".join(lines)

    def _has_values(self) -> bool:
        if not has_values(*jax.tree.leaves(self), self.status):
            return False
        return np.issubdtype(self.status.dtype, np.integer) and getattr(self.status, "is_fully_addressable", True)

    def _steps_in_words(self) -> str:
        return f"{self.steps} step" + ("" if self.steps == 1 else "s")

    def _ending(self) -> str:
        if self.status == Status.SUCCESS:
            return f"Converged in {self._steps_in_words()}."
        if self._choice != Choice.MADE:
            return f"{_NO_WEIGHT[Choice(int(self._choice))]} The result is that of the last weight tried."
        if self.status == Status.SINGULAR:
            return (
                "The loss has stopped falling, but this is not an isolated optimum: "
                "it may be a valley, a plateau, a saddle or a maximum."
            )
        if not self.covariance.size:
            return (
                f"Stopped after {self._steps_in_words()}. With more than {MAX_DENSE_PARAMETERS} parameters, "
                "convergence is not tested and there are no standard errors: judge by `history`."
            )
        if self.steps == len(self.history) - 1:
            return (
                f"Not converged after {self._steps_in_words()}; `params` is the best point so far, but no minimum. "
                "Raise `max_steps`, or start closer to the optimum."
            )
        return (
            f"Not converged: after {self._steps_in_words()} no step lowers the loss, though its slope is not zero. "
            "`params` may be where the model starts to fail, at a kink, or where a parameter loses its effect. "
            "Try another `initial`, or parametrise the model so that it is smooth and valid everywhere."
        )

    def _caveats(self) -> list[str]:
        """Return a sentence on why some standard errors are infinite or NaN, if there is need of one."""
        entries = self._entries()
        names = [name for name, _, error in entries if np.isinf(error)]
        if names:
            subject = names[0] if len(names) == 1 else f"a combination of {_listed(names)}"
            return [
                f"Unidentifiable: here the predictions do not depend on {subject}. "
                "Hold a parameter fixed, add data or a `penalty`, or try another `initial`."
            ]
        names = [name for name, _, error in entries if np.isnan(error)]
        if self.status != Status.SUCCESS or not names:
            return []
        if len(names) < len(entries):
            return [f"On a bound, and held fixed for the other standard errors: {_listed(names)}."]
        return [
            "There are no standard errors. If there are too few data to estimate the noise, give `sigma`. "
            'With loss="cauchy", raise `loss_scale` to about 2.4 times the noise, which is 1 if `sigma` is given: '
            "far below that, the loss has many minima. Otherwise every parameter is on a bound."
        ]

    def _entries(self) -> list[tuple[str, complex, complex]]:
        """Return the name, value and standard error of each scalar parameter."""
        entries = []
        leaves = zip(jax.tree.leaves_with_path(self.params), jax.tree.leaves(self.standard_errors), strict=True)
        for (path, leaf), errors in leaves:
            named = path and isinstance(path[0], jax.tree_util.DictKey | jax.tree_util.GetAttrKey)
            stem = jax.tree_util.keystr(path[:1], simple=True) if named else "params"
            stem += jax.tree_util.keystr(path[1:] if named else path)
            values, errors = np.asarray(leaf), np.asarray(errors)
            entries += [
                (f"{stem}{list(i) or ''}", values[i].item(), errors[i].item()) for i in np.ndindex(values.shape)
            ]
        return entries


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MAX_NAMES]) + (f" and {len(names) - _MAX_NAMES} more" * (len(names) > _MAX_NAMES))


def _digits(value: complex, error: complex) -> int:
    """Return how many significant digits to print: six, or more if the standard error is too small to show in six."""
    if not 0 < abs(error) < abs(value) < np.inf:
        return 6
    return int(np.clip(np.log10(abs(value)) - np.log10(abs(error)) + 3, 6, 12))


@in_own_modes
def fit(
    model: Callable[[Any], object],
    initial: object,
    data: object,
    *,
    sigma: object = None,
    penalty: Callable[[Any], ArrayLike] | None = None,
    penalty_weight: ArrayLike | Literal["evidence"] = 1.0,
    bounds: tuple[object, object] | None = None,
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 500,
    progress: bool = False,
) -> Fit:
    """Minimise `sum(|(model(params) - data) / sigma|**2) + penalty_weight * penalty(params)`, and estimate the errors.

    It works under `jit` and `vmap`, and can be differentiated with respect to `data`, `sigma`, `penalty_weight`,
    `bounds`, `loss_scale` and whatever `model` and `penalty` close over. A fit that does not converge raises nothing:
    check `success`.

    Args:
        model: Maps the parameters to the predictions: an array of any shape, or a pytree of arrays. Where it or its
            derivative is not finite, as after a failed solve, the step is shortened.
        initial: The starting parameters: any pytree of real or complex numbers and arrays.
        data: With exactly the shape of the predictions, and complex just where they are. NaN marks a missing value.
        sigma: The standard deviation of the noise (of each part, for complex data): a number, or an array that
            broadcasts to `data` in just one way. For `data` of shape (N,), an array of shape (N, N) is the noise's
            covariance. Without `sigma`, one level for all the data is estimated from the residuals.
        penalty: Maps the parameters to a real number; twice differentiable.
        penalty_weight: A number that multiplies `penalty`, or "evidence" for the one that makes the data most
            probable. `penalty` must then be a Gaussian prior: a sum of squares of terms that are linear in the
            parameters. It may be flat in some directions. A weight that runs off to zero or infinity is no success.
        bounds: `(low, high)`, each a number or a pytree like `initial`, in which a number may stand for an array.
            -inf and inf are no bound. `model` and `penalty` are never evaluated outside. A parameter that ends on a
            bound has a standard error of NaN, and the errors of the others hold it fixed.
        loss: "linear" for the sum of squares; "soft_l1", "huber" or "cauchy" to give outliers less weight, as in
            SciPy's `least_squares`.
        loss_scale: The size of `(model(params) - data) / sigma` at which outliers begin: SciPy's `f_scale`. If it
            is far below the noise, "cauchy" has many minima, and its standard errors are NaN.
        optimizer: Any optax optimiser. The default is Levenberg–Marquardt, which needs no scaling or tuning.
            With more than 8192 parameters it is `optax.lbfgs()`, and with any optimiser there are then no standard
            errors and no test of convergence.
        max_steps: The limit on trial steps, rejected ones included.
        progress: Show a bar with the loss. It needs tqdm.

    Raises:
        ValueError, TypeError: For malformed arguments and, outside a trace, if the model fails at `initial`.

    >>> sensors = np.linspace(0.1, 0.9, 9)
    >>> def model(k):  # u'' = k^2 u,  u(0) = 1,  u(1) = 0
    ...     ends = lambda u: [u(0.0) - 1, u(1.0)]
    ...     return jaxrsc.solve_linear([-k**2, 0, 1], 0, ends, domain=(0, 1), n=16)(sensors)
    >>> result = jaxrsc.fit(model, 1.0, np.sinh(3 * (1 - sensors)) / np.sinh(3), sigma=0.01)
    >>> print(f"{result.success}: k = {result.params:.4f} +- {result.standard_errors:.2f}")
    True: k = 3.0000 +- 0.04
    """
    check_count("max_steps", max_steps, 0)
    if progress:
        import_tqdm()
    objective, params = prepare(model, initial, data, sigma, penalty, penalty_weight, bounds, loss, loss_scale)
    is_large = sum(objective.raveling.sizes) > MAX_DENSE_PARAMETERS
    if is_large and objective.penalty_weight is None:
        raise ValueError(f'penalty_weight="evidence" allows up to {MAX_DENSE_PARAMETERS} parameters. Give it a number.')
    if is_large and optimizer is None:
        import optax  # It is imported late, because that takes long.

        optimizer = optax.lbfgs()
    traced_optimizer = None if optimizer is None else trace_optimizer(optimizer, objective)
    result = _fit(objective, traced_optimizer, params, max_steps=int(max_steps), progress=bool(progress))
    if has_values(result.status):
        if int(result.status) == Status.NONFINITE and not result.steps:
            _explain_bad_start(model, objective, params)
        if int(result._choice) == Choice.NOT_GAUSSIAN:
            raise ValueError(_NO_WEIGHT[Choice.NOT_GAUSSIAN])
    if isinstance(result.residuals, list | tuple) and hasattr(data, "ndim"):  # An array stood for a list.
        return replace(result, residuals=jnp.asarray(result.residuals))
    return result


def _runs_long(objective: Objective, optimizer: Optimizer | None, _: object) -> bool:
    """Test whether the fit's code is worth optimising. A few steps on a small model take far less time than that."""
    arrays = (own.aval for eqn in steps_in(objective.model.graph.jaxpr.eqns) for own in eqn.outvars)
    return optimizer is not None or any(getattr(array, "size", 0) > _LARGE_ARRAY for array in arrays)


@stage(static=("max_steps", "progress"), is_hot=_runs_long)
@with_automatic_axes
def _fit(objective: Objective, optimizer: Optimizer | None, params: object, *, max_steps: int, progress: bool) -> Fit:
    raveling = objective.raveling
    best = find_optimum(max_steps, Progress(progress, max_steps), objective, optimizer, _start(objective, params))
    errors, covariance = best.marks, jnp.zeros((0, 0), raveling.dtype)
    if best.spread.size:
        errors, covariance = errors_and_covariance(best.spread, best.marks)
    return Fit(
        params=raveling.unflatten(best.x),
        standard_errors=raveling.unflatten(errors),
        covariance=covariance,
        loss=best.loss,
        history=best.history,
        steps=best.steps,
        status=best.status,
        residuals=objective.differences(best.deviation),
        penalty_weight=best.weight,
        _spread=best.spread,
        _choice=best.choice,
    )


@stage
@with_automatic_axes
def _propagate(f: Program, params: object, errors: object, spread: Array) -> tuple[object, object]:
    """Return the values of `f` and their standard errors, for one fit or a batch."""

    def alone(params: object, errors: object, spread: Array) -> tuple[object, object]:
        inputs, outputs = Raveling.of(params, spread.dtype), Raveling.of(f.graph.outputs, spread.dtype)
        if not spread.size:
            return f(params), outputs.unflatten(jnp.full(sum(outputs.sizes), jnp.nan, spread.dtype))
        x, sizes = inputs.flatten(params), inputs.flatten(errors)
        # With each parameter in units of its error, the Jacobian neither under- nor overflows.
        units = jax.lax.stop_gradient(nonzero(jnp.where(jnp.isfinite(sizes), sizes, 0)))
        jacobian, values = jacobian_and_value(lambda z: outputs.flatten(f(inputs.unflatten(x + units * z))), 0 * units)
        found = propagated(jacobian, spread / units[:, None], sizes)
        return f(params), outputs.unflatten(jnp.where(jnp.isfinite(values), found, jnp.nan))

    each: Callable[..., tuple[object, object]] = alone
    for _ in spread.shape[:-2]:
        each = jax.vmap(each)
    return each(params, errors, spread)


def _start(objective: Objective, params: object) -> jax.Array:
    """Return the starting vector, or NaN if it is outside the bounds.

    The bounds were rounded inwards, so a start that was on one may now be just beyond it. Such a start is clipped.
    """
    raveling, bounds = objective.raveling, objective.bounds
    x = raveling.flatten(params)
    if bounds is None:
        return x
    fixed, inside = jax.lax.stop_gradient((x, bounds.clip(x)))
    is_near = bounds.contain(inside) & jnp.all(jnp.abs(fixed - inside) <= objective.eps * jnp.abs(fixed))
    return inside + (x - fixed) + jnp.where(is_near, 0, jnp.nan)


def _explain_bad_start(model: Callable[[Any], object], objective: Objective, params: object) -> None:
    """Raise a `ValueError` that says what is not finite at the start."""
    mend = "Start from parameters at which it works."
    x = _start(objective, params)
    if not jnp.isfinite(objective.residual(x)).all():
        try:
            model(objective.raveling.unflatten(x))  # Outside a trace, a failed solve raises and says why.
        except Exception as error:
            raise ValueError(f"`model` fails at `initial`. {mend} The cause: {error}") from error
        raise ValueError(
            f"`model` fails at `initial`: it returns NaN or infinity. {mend} A solution is also NaN outside its domain."
        )
    if objective.penalty_weight is None:
        objective = objective.with_weight(jnp.ones((), x.dtype))
    if not jnp.isfinite(objective.penalise(x)):
        raise ValueError(f"`penalty` is not finite at `initial`. {mend}")
    if not jnp.isfinite(objective.loss(x)):
        raise ValueError("The loss overflows at `initial`. Start from parameters at which `model` is nearer `data`.")
    culprit = "`model`" if objective.penalty is None else "`model` or `penalty`"
    raise ValueError(f"A derivative of {culprit} is not finite at `initial`. Start from a point where it is smooth.")
