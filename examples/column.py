"""The buckling of a pinned column: angle'' + load sin(angle) = 0 along its length, with no moment at the ends."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ellipk

import jaxrsc

jax.config.update("jax_enable_x64", True)


def column(**options):
    problem = lambda s, angle, load: angle[2] + load * jnp.sin(angle[0]), lambda u, load: [u(0.0, 1), u(1.0, 1)]
    return jaxrsc.follow(*problem, order=2, domain=(0, 1), args=(1.0,), within=(1, 100), **options)


straight, s = column(), np.linspace(0, 1, 201)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
jaxrsc.plot_branch(straight, ax=left).lines[0].set_color("0.5")
assert len(straight.branch_points) == 3
for lobes, point in enumerate(straight.branch_points, 1):
    # This sets out along the crossing branch; direction=-1 would give its mirror image.
    buckled = column(guess=point, stop=lambda each: each.solution(0.0) > 2)
    loads, feet = np.transpose([(each.parameter, each.solution(0.0)) for each in buckled.points])
    error = np.max(np.abs(loads / (2 * lobes * ellipk(np.sin(feet / 2) ** 2)) ** 2 - 1))  # Euler's elastica
    print(f"buckles at {point.parameter / np.pi**2:.10f} pi^2; relative error in the load along the branch {error:.1e}")
    assert error < 1e-8
    (line,) = left.plot(loads, feet)
    left.plot(loads, -feet, color=line.get_color())
    (angle,) = buckled.at(1.1 * point.parameter)
    right.plot(*cumulative_trapezoid([np.cos(angle(s)), np.sin(angle(s))], s, initial=0), color=line.get_color())
left.set(xlabel="load", ylabel="angle at the foot", title="Three pitchforks")
left.legend(loc="center", bbox_to_anchor=(0.66, 0.57))
right.set(xlabel="along the load", ylabel="deflection", title="The column, 10% past each buckling load")
right.axis("equal")
plt.savefig("column.png", dpi=100)
