"""A study as a separate process, for the tests that kill it or run several.

Usage: job.py OUT [checkpoint=FILE] [die=mid-write|after-round|interrupt] [process=I port=P]
              [plan=PLAN]
"""

import os
import signal
import sys
from functools import partial

import jax
import jax.numpy as jnp
from jaxlib import _jax

import jaxekf as jx
from jaxekf.studies.storage import archive


def swing(x, u, t):
    return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.1 * jnp.sin(x[0])])


def experiment(f=swing, R=0.1, factor=1.05):
    model = jx.Model(f, lambda x, u, t: x[:1], 0.01, R, state_names=("=angle", "rate"))
    filters = {"plain": jx.EKF(model), "faded": jx.EKF(model, jx.Fade(factor))}
    return jx.Experiment(model, filters, jx.Gaussian([1, 0], 0.1), steps=30)


def real_experiment():
    def plant(drawn):
        return jx.Model(lambda x, u, t: drawn["rate"] * x + u, lambda x, u, t: x.sum(), 0.1, 1)

    small = jx.Model(lambda x, u, t: 0.8 * x + u, lambda x, u, t: x, 0.1, 1)
    return jx.Experiment(
        plant,
        {"full": lambda drawn: jx.EKF(plant(drawn)), "small": jx.EKF(small, jx.Gate(0.9))},
        {"full": jx.Gaussian([0, 0], 1), "small": jx.Gaussian(0, 1)},
        steps=5,
        vary=lambda key: {"rate": jax.random.uniform(key, minval=0.7)},
        truth={"small": lambda x: x[:1]},
        dropout=jx.Dropout(0.2, burst=2),
        input_noise=0.01,
        control=lambda estimate, u, t: -estimate[0] / 4,
        metrics={"effort": lambda x, estimate, u, t: u**2},
    )


def sensor_experiment():
    sensors = {
        name: jx.Sensor(lambda x, u, t: x, 1, every=k) for name, k in (("fast", 1), ("slow", 2))
    }
    model = jx.Model(lambda x, u, t: 0.9 * x, sensors, 1)
    gated = jx.EKF(model, jx.Gate(0.9))
    return jx.Experiment(model, gated, jx.Gaussian(0, 1), steps=4, dropout={"fast": 0.2})


def huber_experiment():
    model = jx.Model(swing, lambda x, u, t: x, 0.01, [[1, 0.9], [0.9, 1]])
    filters = {"plain": jx.EKF(model), "Huber": jx.EKF(model, jx.Huber())}
    return jx.Experiment(model, filters, jx.Gaussian([1, 0], 0.1), steps=3)


OPTIONS = {"runs": 9001, "seed": 5, "chunk": 3000, "keep_runs": True, "quantiles": True}


def die_in_second_write(dump, calls):
    def dying(file, *args):
        dump(file, *args)
        calls.append(None)
        if len(calls) == 2:
            file.truncate(file.tell() // 2)
            file.flush()
            os.kill(os.getpid(), signal.SIGKILL)

    return dying


def main(out, checkpoint=None, die=None, process=None, port=None, plan="auto"):
    jax.config.update("jax_enable_x64", True)
    if process is not None:
        # Left alone, Gloo listens on whatever address the host's name has.
        _jax.make_gloo_tcp_collectives = partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(process), coordinator_bind_address=address, heartbeat_timeout_seconds=10
        )
    if die == "mid-write":
        archive.dump = die_in_second_write(archive.dump, [])

    def until(study):
        if die in ("after-round", "interrupt"):
            os.kill(os.getpid(), signal.SIGKILL if die == "after-round" else signal.SIGINT)
        return study.runs == OPTIONS["runs"]

    seconds = 1e9 if die == "interrupt" else 0
    jx.monte_carlo(
        experiment(),
        **OPTIONS,
        plan=plan,
        until=until,
        checkpoint=checkpoint,
        checkpoint_seconds=seconds,
    ).save(out)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    main(sys.argv[1], **dict(word.split("=") for word in sys.argv[2:]))
