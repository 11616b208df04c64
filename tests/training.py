"""The loop in which an optax optimizer is used."""

import jax
import jax.numpy as jnp
import optax


def step(optimizer, f, params, state, *, from_state=True):
    if from_state:
        value, grad = optax.value_and_grad_from_state(f)(params, state=state)
    else:
        value, grad = jax.value_and_grad(f)(params)
    grad = jax.tree.map(jnp.conj, grad)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=f)
    return optax.apply_updates(params, updates), state


def train(optimizer, f, params, steps, *, state=None, from_state=True):
    """The parameters and the state after a `scan`, which also insists that their types hold."""

    def body(carry, _):
        return step(optimizer, f, *carry, from_state=from_state), None

    state = optimizer.init(params) if state is None else state
    return jax.lax.scan(body, (params, state), length=steps)[0]
