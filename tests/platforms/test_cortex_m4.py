"""Exported filters on an emulated Cortex-M4, with the tools of install_embedded.sh on the PATH.

With `-s` it prints the rows of the table in docs/export.md.
"""

import re
import subprocess
from pathlib import Path

import pytest

import jaxekf as jx
from tests.export.support import STRICT, succeeds

HERE = Path(__file__).parent
GCC = """arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -O2
    -ffunction-sections -fdata-sections""".split()  # noqa: SIM905
LINK = [
    "--specs=nano.specs",
    "-nostartfiles",
    "-Wl,--gc-sections",
    "-T",
    HERE / "cortex_m4.ld",
    "-lm",
]
QEMU = (
    "qemu-system-arm -M mps2-an386 -display none -monitor none -serial none -nic none -semihosting"
)
# The processor has no double arithmetic, so any would call one of these.
DOUBLE_HELPER = re.compile(rb"__aeabi_(?:c?d\w+|\w+2d)\b|__\w+df\w*")


@pytest.mark.parametrize("form", ["factored", "full"])
@pytest.mark.parametrize("system", ["attitude", "navigation"])
def test_float_filters_pass_their_self_test(system, form, tmp_path):
    experiment = getattr(jx.systems, system)()
    filter = jx.EKF(experiment.filters[0].model, covariance=form)
    options = {"name": "f", "inputs": experiment.timeline.u, "dtype": "float32"}
    _, *sources = jx.to_c(filter, experiment.prior, tmp_path, **options)
    objects = [source.with_suffix(".o") for source in sources]
    for source, target in zip(sources, objects, strict=True):
        succeeds(*GCC, *STRICT, "-Wdouble-promotion", "-c", source, "-o", target)
    firmware, alone = tmp_path / "firmware.elf", tmp_path / "alone.elf"
    succeeds(*GCC, f"-I{tmp_path}", HERE / "cortex_m4.c", *objects, *LINK, "-o", firmware)
    symbols = succeeds("arm-none-eabi-nm", firmware)
    assert not DOUBLE_HELPER.findall(symbols) and b"malloc" not in symbols

    command = [*QEMU.split(), "-kernel", firmware]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    failed_step, stack, state = map(int, re.findall(r"^\d{10}$", done.stderr + done.stdout, re.M))
    assert failed_step == 0

    succeeds(*GCC, objects[0], *LINK, "-Wl,-e,f_step,-u,f_init", "-o", alone)
    flash = sum(map(int, succeeds("arm-none-eabi-size", alone).splitlines()[1].split()[:2]))
    print(f"\n| {system} | {form} | {flash / 1000:.0f} | {stack / 1000:.1f} | {state} |")
    page = (HERE.parents[1] / "docs/export.md").read_text("utf-8")
    stated = re.findall(rf"^\| {system} \| {form} \| ([\d.]+) \| ([\d.]+) \| (\d+) \|$", page, re.M)
    for measured, promised in zip((flash / 1000, stack / 1000, state), stated[0], strict=True):
        assert 0 < measured < 1.5 * float(promised)  # which leaves room for another compiler


def test_double_arithmetic_would_be_seen(tmp_path):
    (tmp_path / "tenth.c").write_text("float tenth(float x) { return x * 0.1; }")
    succeeds(*GCC, "-c", tmp_path / "tenth.c", "-o", tmp_path / "tenth.o")
    assert len(DOUBLE_HELPER.findall(succeeds("arm-none-eabi-nm", tmp_path / "tenth.o"))) == 3
