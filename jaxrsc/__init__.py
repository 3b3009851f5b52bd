"""Fast, differentiable ODE boundary value problems in JAX."""

from jaxrsc._status import Status
from jaxrsc._storage import _restore as _restore

__all__ = ["Status"]
