"""The problems of `problems.py` by shooting, with diffrax's eighth-order method."""

import diffrax
import jax.numpy as jnp
import optimistix

from benchmarks.problems import LINEAR, UNIT, X, load

TOLERANCES = [1e-9, 1e-10, 1e-11, 1e-12, 1e-13]


def linear(a, tol=None):
    """A particular and a homogeneous solution in one pass. Without `tol` it steps from point to point."""

    def field(x, y, _):
        return jnp.stack([y[1], x * y[1] - a(x) * y[0] + load(x) * jnp.array([1.0, 0.0])])

    if tol is None:
        control = {"stepsize_controller": diffrax.StepTo(jnp.asarray(X)), "saveat": diffrax.SaveAt(t0=True, steps=True)}
    else:
        control = {"stepsize_controller": diffrax.PIDController(tol, tol), "saveat": diffrax.SaveAt(ts=jnp.asarray(X))}
    start, adjoint = jnp.array([[LINEAR[0], 0.0], [0.0, 1.0]]), diffrax.RecursiveCheckpointAdjoint(checkpoints=100)
    paths = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Dopri8(),
        -1.0,
        1.0,
        None,
        start,
        max_steps=200 if tol else 100,
        adjoint=adjoint,
        **control,
    )
    particular, free = paths.ys[:, 0].T
    return particular + free * (LINEAR[-1] - particular[-1]) / free[-1]


def bratu(lam, tol):
    def shoot(slope, points):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda x, y, _: jnp.array([y[1], -lam * jnp.exp(y[0])])),
            diffrax.Dopri8(),
            0.0,
            1.0,
            None,
            jnp.array([0.0, slope]),
            saveat=diffrax.SaveAt(t1=True) if points is None else diffrax.SaveAt(ts=points),
            stepsize_controller=diffrax.PIDController(tol, tol),
            adjoint=diffrax.ForwardMode(),
            max_steps=512,
        ).ys[:, 0]

    # Newton's last step squares its tolerance.
    newton = optimistix.Newton(rtol=tol**0.5, atol=tol**0.5)
    root = optimistix.root_find(lambda slope, _: shoot(slope, None)[0], newton, jnp.array(0.0))
    return shoot(root.value, jnp.asarray(UNIT))
