"""The result of a fit, and how it reads."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrsc._fitting.optimum import MAX_DENSE_PARAMETERS
from jaxrsc._results.status import Status
from jaxrsc._results.storage import Stored
from jaxrsc._tracing.control import has_values

MAX_ROWS = 20  # of the printed table: about a screen
MAX_NAMES = 8  # in a message: about a line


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
        loss: The weighted sum of squares, or of the terms of a robust loss, plus the penalty, at `params`.
        history: Shape (max_steps + 1,): the lowest loss after 0, 1, ... steps. From `steps` on it repeats `loss`.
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
                "Any `bounds` must contain `initial`, and `loss_scale` must be positive."
            )
        return " ".join([self._ending(), *self._caveats()])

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
            (name, f"{value:.{_digits(value, error)}g}", f"{error:.2g}") for name, value, error in entries[:MAX_ROWS]
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"Fit: {Status(int(self.status)).name} after {self._steps_in_words()}, loss {self.loss:.6g}"]
        lines += [f"{name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}" for name, value, error in rows]
        if len(entries) > MAX_ROWS:
            lines.append(f"... and {len(entries) - MAX_ROWS} more")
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

    def _entries(self) -> list[tuple[str, Any, Any]]:
        """The name, value and standard error of each scalar parameter."""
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
    return ", ".join(names[:MAX_NAMES]) + (f" and {len(names) - MAX_NAMES} more" * (len(names) > MAX_NAMES))


def _digits(value: Any, error: Any) -> int:
    """Six significant digits, or more if the standard error is smaller than that shows."""
    if not 0 < abs(error) < abs(value) < np.inf:
        return 6
    return int(np.clip(np.log10(abs(value)) - np.log10(abs(error)) + 3, 6, 12))
