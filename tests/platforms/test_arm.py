"""Run under QEMU, beside a share of the ordinary tests: ARM64 gets machine code of its own."""

import platform

import numpy as np

import jaxekf as jx
from jaxekf.engine import trust
from tests.support import STANDARD, unit


def test_machine_code_is_checked_and_used():
    assert platform.machine() == "aarch64"
    assert jx.explain(jx.EKF(unit()), STANDARD, np.ones((9, 3, 1))).backend == "machine code"
    assert list(trust._verdicts.values()) == [True]
