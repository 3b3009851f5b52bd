"""The problems of `problems.py` by shooting, with diffrax's eighth-order method; and the fit of `ice.py`."""

import diffrax
import jax.numpy as jnp
import optimistix

from benchmarks import ice
from benchmarks.problems import LINEAR, UNIT, X, load

TOLERANCES = [1e-9, 1e-10, 1e-11, 1e-12, 1e-13]
FIT_TOLERANCES = [1e-6, 1e-7, 1e-8, 1e-9, 1e-10]
FIT_METHODS = [diffrax.Tsit5(), diffrax.Dopri8()]  # a fit asks for fewer digits, so the fifth order may be the faster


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


def ice_model(p, site=1.0, *, tol, method=FIT_METHODS[0]):
    """One homogeneous solution is all that it takes."""
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(
            lambda z, y, _: jnp.array([y[1], p[0] * site * (1 - z / ice.THICKNESS) * y[1] / ice.DIFFUSIVITY])
        ),
        method,
        0.0,
        ice.THICKNESS,
        None,
        jnp.array([0.0, 1.0]),
        saveat=diffrax.SaveAt(ts=jnp.asarray(ice.DEPTHS), t1=True),
        stepsize_controller=diffrax.PIDController(tol, tol),
        adjoint=diffrax.ForwardMode(),
        max_steps=256,
    ).ys
    return p[2] + p[1] / ice.CONDUCTIVITY * path[:-1, 0] / path[-1, 1]


def fit(model, data):
    """By optimistix's Levenberg–Marquardt. It finds no standard errors, and does not check for a minimum."""
    solver = optimistix.LevenbergMarquardt(rtol=ice.ACCURACY, atol=ice.ACCURACY)
    return optimistix.least_squares(lambda p, _: model(p) - data, solver, jnp.asarray(ice.START)).value
