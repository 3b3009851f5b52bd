"""Timing, and finding each solver's cheapest setting for an accuracy."""

import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np

ROUNDS = 7
ROUND_SECONDS = 0.1


def warm(function, *arguments):
    """A call of `jit(function)` that is compiled already and waits for its result."""
    compiled, arguments = jax.jit(function), [jax.tree.map(jnp.asarray, argument) for argument in arguments]

    def call():
        return jax.block_until_ready(compiled(*arguments))

    call()
    return call


def _mean_seconds(call):
    calls, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < ROUND_SECONDS or not calls:
        call()
        calls += 1
    return elapsed / calls


def seconds(call, rounds=ROUNDS):
    return statistics.median(_mean_seconds(call) for _ in range(rounds))


def ratio(top, bottom, rounds=ROUNDS):
    """The median over interleaved rounds, so that a drift in the machine's speed cancels."""
    return statistics.median(_mean_seconds(top) / _mean_seconds(bottom) for _ in range(rounds))


def error(call, exact):
    return float(np.abs(call() - exact).max() / np.abs(exact).max())


def verified(call, exact, accuracy):
    if not error(call, exact) <= accuracy:
        raise AssertionError(f"The error is {error(call, exact):.1e}, above {accuracy:.0e}.")
    return call


def cheapest(make, settings, exact, accuracy):
    """The call for the first of `settings`, listed from cheap to dear, that is accurate enough."""
    for setting in settings:
        if error(call := make(setting), exact) <= accuracy:
            return call
    raise AssertionError(f"No setting reaches {accuracy:.0e}.")
