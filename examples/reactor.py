"""A first study: does it help a filter to know that pressures are positive? Run: make study"""

import jax

import jaxekf as jx

QUESTION = """\
Two gases, A and B, react in a closed vessel, and only their total pressure is measured. The
filters start from a poor guess. We simulate the vessel {runs:,} times, each time with other noise,
and let two filters estimate both pressures:

  plain      an ordinary extended Kalman filter
  truncated  the same, but told that a pressure cannot be negative
"""
ANSWER = """
The plain filter ends more than 1 off in {plain:.0%} of the runs, and the other in {truncated:.0%}.

  RMSE       the typical size of the error, ± its 95% interval. Lower is better.
  NEES, NIS  the squared error and the squared innovation, over the variances that the filter
             expects. Far above the ideal value, a filter is too sure of itself.

docs/tutorial.md builds this study step by step."""

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    reactor, runs = jx.systems.reactor(), 10_000
    print(QUESTION.format(runs=runs), flush=True)
    filters = {
        "plain": jx.EKF(reactor.plant),
        "truncated": jx.EKF(reactor.plant, jx.Truncate(jx.Bounds(lower=0))),
    }
    study = jx.monte_carlo(reactor, filters, runs=runs)
    print(study)
    print(ANSWER.format(**{name: stats.diverged.value for name, stats in study.items()}))
