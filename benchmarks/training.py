"""`hbb_adam` at its defaults, beside tuned Adam and the optimizers that need no tuning."""

import functools
import statistics

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrq

from .harness import cpu_timed
from .networks import EXAMPLES, FRESH, TASKS, TUNED_ON
from .plots import loss_ratios

SEEDS = 5
# The batch size if it is not the task's own, and the share of its steps.
SETTINGS = {"as set": (None, 1.0), "batches of 16": (16, 1.0), "batches of 1,024": (1024, 0.2)}
# Each is made from a rate, which only Adam takes, and the number of steps. NAdamW and schedule-free
# AdamW have the settings of their entries in AlgoPerf's self-tuning track.
OPTIMIZERS = {
    "hbb_adam": lambda rate, steps: jaxrq.hbb_adam(schedule(1.0, steps)),
    "Adam": lambda rate, steps: optax.adam(schedule(rate, steps)),
    "Prodigy": lambda rate, steps: optax.contrib.prodigy(schedule(1.0, steps)),
    "NAdamW": lambda rate, steps: optax.nadamw(
        optax.warmup_cosine_decay_schedule(0.0, 0.00175, steps // 50, steps),
        b1=0.9327,
        b2=0.9955,
        weight_decay=0.0812,
    ),
    "schedule-free": lambda rate, steps: optax.contrib.schedule_free_adamw(
        0.0025, warmup_steps=steps // 50, b1=0.9, b2=0.9955, weight_decay=0.0812
    ),
}


def schedule(peak, steps):
    """Up in a line over a twentieth of the steps, and then down in a line to zero."""
    return lambda step: peak * jnp.minimum((step + 1) / (steps // 20), (1 - step / steps) / 0.95)


def run():
    with jax.enable_x64(False):
        results = {
            setting: {t: losses_on(t, setting) for t in TASKS if _is_run(t, setting)}
            for setting in SETTINGS
        }
    report(results)
    run_time()


def _is_run(task, setting):
    return setting == "as set" or (TASKS[task].before is None and task != "wide transformer")


def run_time():
    """Whole runs, so that the frequent measurements at the start count."""
    ratios = []
    with jax.enable_x64(False):
        for name, task in TASKS.items():
            if task.before is not None:
                continue
            trainers = [trainer(name, o, task.batch_size, task.steps) for o in ("hbb_adam", "Adam")]
            runs = [functools.partial(train, *start(name, 0), 1e-3) for train in trainers]
            seconds = np.array([[cpu_timed(run)[0] for run in runs] for _ in range(8)])[1:]
            ratios.append(np.median(seconds[:, 0] / seconds[:, 1]))
            step = 1e6 * np.median(seconds[:, 1]) / task.steps
            print(f"  {name:<22}Adam {step:5.0f} us a step; hbb_adam {ratios[-1]:.2f} times that")
    print(f"  In geometric mean {statistics.geometric_mean(ratios):.2f}")


def losses_on(task, setting):
    """For each optimizer, the final losses of each seed: on its own data, and on held-out data."""
    others = [name for name in OPTIMIZERS if name != "Adam"]
    found = {
        x: final_losses(task, setting, x) for x in others[: None if setting == "as set" else 1]
    }
    return found | {"tuned Adam": tuned_adam(task, setting)}


def tuned_adam(task, setting):
    """Each of the two losses at its own best rate, on a grid that is widened to bracket both."""
    at = functools.cache(lambda power: final_losses(task, setting, "Adam", 10 ** (power / 2)))

    def best(which):
        powers = list(range(-5, -1))
        while (power := min(powers, key=lambda p: at(p)[:, which].mean())) in (
            powers[0],
            powers[-1],
        ):
            powers = sorted([*powers, power + (1 if power == powers[-1] else -1)])
        return at(power)[:, which]

    return np.column_stack([best(0), best(1)])


def final_losses(task, setting, optimizer, rate=1.0):
    batch_size, share = SETTINGS[setting]
    steps = int(share * TASKS[task].steps)
    train = trainer(task, optimizer, batch_size or TASKS[task].batch_size, steps)
    ends = [evaluator(task)(train(*start(task, seed), rate)) for seed in range(SEEDS)]
    return np.nan_to_num(np.array(ends, float), nan=np.inf)


@functools.cache
def _data(make, held_out=0):
    return jax.device_put(make(held_out))


@functools.cache
def start(task, seed):
    data, init, _, batch_size, _, before = TASKS[task]
    params, key = jax.tree.map(np.float32, init(np.random.default_rng(seed))), jax.random.key(seed)
    if before is not None:
        params = trainer(task, "Adam", batch_size, 2000)(params, _data(before[0]), key, before[1])
    return params, _data(data), key


@functools.cache
def evaluator(task):
    """The losses on a quarter of the training data and of the held-out data, without dropout."""
    parts = [_data(TASKS[task].data, held_out) for held_out in (0, 1)]
    parts = jax.tree.map(lambda column: column[: EXAMPLES // 4], parts)
    loss = jax.jit(TASKS[task].loss)
    return lambda params: [loss(params, rows, None) for rows in parts]


@functools.cache
def trainer(task, optimizer, batch_size, steps):
    @jax.jit
    def train(params, data, key, rate):
        opt = optax.with_extra_args_support(OPTIMIZERS[optimizer](rate, steps))

        def step(carry, drawn):
            (params, state), (rows, key) = carry, drawn
            batch = jax.tree.map(lambda column: column[rows], data)

            def loss(params):
                return TASKS[task].loss(params, batch, key)

            updates, state = opt.update(jax.grad(loss)(params), state, params, value_fn=loss)
            return (optax.apply_updates(params, updates), state), None

        rows = jax.random.randint(key, (steps, batch_size), 0, EXAMPLES)
        drawn = rows, jax.random.split(jax.random.fold_in(key, 1), steps)
        (params, state), _ = jax.lax.scan(step, (params, opt.init(params)), drawn)
        if optimizer == "schedule-free":
            return optax.contrib.schedule_free_eval_params(state, params)
        return params

    return train


def report(results):
    for setting, tasks in results.items():
        print(f"  {setting}: the mean final loss, and that on held-out data")
        for task, losses in tasks.items():
            cells = (
                f"{name} {x[:, 0].mean():.4g}, {x[:, 1].mean():.4g}" for name, x in losses.items()
            )
            print(f"    {task:<22}{'; '.join(cells)}")
        for title, group in {"tuned on": TUNED_ON, "fresh": FRESH}.items():
            for fine in (False, True):
                chosen = [tasks[t] for t in group if t in tasks and bool(TASKS[t].before) == fine]
                for peer in list(chosen[0])[1:] if chosen else ():
                    ratios = np.array([x["hbb_adam"].mean(0) / x[peer].mean(0) for x in chosen])
                    means, worst = np.exp(np.log(ratios).mean(0)).round(3), ratios.max(0).round(3)
                    kind = "fine-tuning" if fine else "training"
                    print(f"    {title}, {kind}: over {peer} {means}, at most {worst}")
    own = {
        t: {name: x[:, 0] for name, x in losses.items()} for t, losses in results["as set"].items()
    }
    loss_ratios(own, "tuned Adam")
