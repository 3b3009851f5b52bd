"""Optax's optimisers get what they need from `fit`, or are refused with a reason."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from optax import contrib

from jaxrsc import fit

T = np.arange(4.0)


def slope(optimizer, max_steps):
    return fit(lambda p: p * T, 1.0, 2 * T, optimizer=optimizer, max_steps=max_steps)


def loss(p):
    return 14 * (p - 2) ** 2


SAM = optax.sgd(0.01), optax.sgd(0.001)
# Each with the extra arguments that it needs in a plain loop.
CASES = {
    "sam in a chain": (optax.chain(optax.clip(9.0), contrib.sam(*SAM)), lambda p: {}),
    "opaque sam": (contrib.sam(*SAM, opaque_mode=True), lambda p: {"grad_fn": lambda q, _: jax.grad(loss)(q)}),
    "sophia": (contrib.sophia(0.05), lambda p: {"obj_fn": loss}),
    "accumulated polyak": (optax.MultiSteps(optax.polyak_sgd(), 2), lambda p: {"value": loss(p)}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_steps_are_those_of_a_plain_loop(name):
    optimizer, extras = CASES[name]
    update = jax.jit(lambda p, state: optimizer.update(jax.grad(loss)(p), state, p, **extras(p)))
    path, state = [np.float64(1)], optimizer.init(np.float64(1))
    for _ in range(6):
        step, state = update(path[-1], state)
        path.append(path[-1] + step)
    assert_allclose(slope(optimizer, 6).history, np.minimum.accumulate(loss(np.array(path))), rtol=1e-6)


def test_lookahead_keeps_its_slow_weights():
    # Each fast step takes the error to 0.72 of itself, and every second one goes half way back to the slow weights.
    result = slope(optax.lookahead(optax.sgd(0.01), 2, 0.5), 5)
    assert_allclose(2 - result.params, ((1 + 0.72**2) / 2) ** 2 * 0.72)


def test_a_schedule_free_optimiser_is_judged_by_its_average_too():
    optimizer = contrib.schedule_free_sgd(0.15, b1=0.5)
    p, state, visited = np.float64(1), optimizer.init(np.float64(1)), []
    for _ in range(10):
        visited.append(loss(p))
        step, state = jax.jit(optimizer.update)(28 * (p - 2), state, p)
        p = p + step
    average = loss(contrib.schedule_free_eval_params(state, p))
    assert_allclose(slope(optimizer, 10).loss, min(average, *visited), rtol=1e-4)


def needs_a_batch():
    return optax.GradientTransformationExtraArgs(lambda p: (), lambda g, state, p, *, batch: (g, state))


@pytest.mark.parametrize(
    ("optimizer", "cause"),
    [
        (needs_a_batch(), "batch"),
        (optax.chain(contrib.sam(*SAM), contrib.reduce_on_plateau()), "value"),
        (contrib.dpsgd(0.1, 1.0, 0.1, 0), "shapes of its updates"),
    ],
    ids=["unknown argument", "parts that disagree", "gradients by example"],
)
def test_what_cannot_work_is_explained(optimizer, cause):
    with pytest.raises(TypeError, match=f"`optimizer`.*choose another.*{cause}"):
        fit(lambda p: p, np.zeros(4), T, optimizer=optimizer)
