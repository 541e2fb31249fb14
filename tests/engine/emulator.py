"""Runs a CUDA kernel's own LLVM text on the CPU, over its whole grid.

Only the calling convention, the thread's indices and the shuffle are swapped. Threads run one
after another, the last first. A shuffle reads from a later thread, which has then already run
and has left a log of its values. Every load and store goes through a guard, which also sees
that no two threads touch one byte of a result: so the order of the threads cannot matter.
"""

import contextlib
import ctypes
import functools
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jaxekf.engine import dispatch, mapping, primitive
from jaxekf.engine.codegen import llvm
from jaxekf.engine.cpu import machine
from jaxekf.engine.cuda import call

SHUFFLES = 2**20  # the most that one thread may make
# The places in @state.
BLOCK, THREADS, THREAD, COUNT, LOG, STRAYS, BOUNDS, READ_ONLY, BUFFERS, OWNER = range(10)
RUNTIME = f"""
@state = global [16 x i64] zeroinitializer
@nowhere = global [2 x i64] zeroinitializer
define i64 @get(i64 %place) {{
  %at = getelementptr i64, ptr @state, i64 %place
  %value = load i64, ptr %at
  ret i64 %value
}}
define void @set(i64 %place, i64 %value) {{
  %at = getelementptr i64, ptr @state, i64 %place
  store i64 %value, ptr %at
  ret void
}}
define i32 @index(i64 %place) {{
  %value = call i64 @get(i64 %place)
  %short = trunc i64 %value to i32
  ret i32 %short
}}
define i32 @shuffle(i32 %mask, i32 %value, i32 %distance, i32 %last) {{
  %count = call i64 @get(i64 {COUNT})
  %next = add i64 %count, 1
  call void @set(i64 {COUNT}, i64 %next)
  %thread = call i32 @index(i64 {THREAD})
  %lane = and i32 %thread, 31
  %above = add i32 %lane, %distance
  %outside = icmp ugt i32 %above, %last
  %source = select i1 %outside, i32 %lane, i32 %above
  %address = call i64 @get(i64 {LOG})
  %log = inttoptr i64 %address to ptr
  %row = and i64 %count, {SHUFFLES - 1}
  %own = getelementptr [32 x i32], ptr %log, i64 %row, i32 %lane
  store i32 %value, ptr %own
  %other = getelementptr [32 x i32], ptr %log, i64 %row, i32 %source
  %found = load i32, ptr %other
  ret i32 %found
}}
define ptr @guard(ptr %at, i64 %size, i1 %writes) noinline {{
entry:
  %start = ptrtoint ptr %at to i64
  %end = add i64 %start, %size
  %misplaced = urem i64 %start, %size
  %aligned = icmp eq i64 %misplaced, 0
  %address = call i64 @get(i64 {BOUNDS})
  %bounds = inttoptr i64 %address to ptr
  %buffers = call i64 @get(i64 {BUFFERS})
  %operands = call i64 @get(i64 {READ_ONLY})
  %first = select i1 %writes, i64 %operands, i64 0
  br i1 %aligned, label %search, label %stray
search:
  %i = phi i64 [%first, %entry], [%j, %look]
  %more = icmp ult i64 %i, %buffers
  br i1 %more, label %look, label %stray
look:
  %j = add i64 %i, 1
  %from = getelementptr [3 x i64], ptr %bounds, i64 %i, i64 0
  %to = getelementptr [3 x i64], ptr %bounds, i64 %i, i64 1
  %low = load i64, ptr %from
  %high = load i64, ptr %to
  %after = icmp uge i64 %start, %low
  %before = icmp ule i64 %end, %high
  %inside = and i1 %after, %before
  br i1 %inside, label %found, label %search
found:
  %is_operand = icmp ult i64 %i, %operands
  br i1 %is_operand, label %fine, label %claim
claim:
  %third = getelementptr [3 x i64], ptr %bounds, i64 %i, i64 2
  %owners = load ptr, ptr %third
  %offset = sub i64 %end, %low
  %owner = getelementptr i64, ptr %owners, i64 %offset
  %was = load i64, ptr %owner
  %me = call i64 @get(i64 {OWNER})
  store i64 %me, ptr %owner
  %is_free = icmp eq i64 %was, 0
  %is_mine = icmp eq i64 %was, %me
  %may = or i1 %is_free, %is_mine
  br i1 %may, label %fine, label %stray
fine:
  ret ptr %at
stray:
  call void @set(i64 {STRAYS}, i64 1)
  ret ptr @nowhere
}}
"""
SIZES = {"i8": 1, "i16": 2, "i32": 4, "float": 4, "i64": 8, "double": 8}
# XLA's threads take subnormal numbers for 0, and a GPU does not. This one starts from Python's.
_device = ThreadPoolExecutor(1)
_device.submit(int).result()


def _guarded(match):
    head, pointer, stores = match[1], match[3], match[1].startswith("store")
    name = f"%guarded{match.start()}"
    check = f"call ptr @guard(ptr {pointer}, i64 {SIZES[match[2]]}, i1 {int(stores)})"
    return f"{name} = {check}\n{head}, ptr {name},"


@functools.lru_cache(16)
def _loaded(text):
    text = re.sub(r"^(target triple|declare .*@llvm\.nvvm).*$", "", text, flags=re.M)
    text = text.replace("ptx_kernel ", "").replace("llvm.nvvm.shfl.sync.down.i32", "shuffle")
    for name, place in {"ctaid": BLOCK, "ntid": THREADS, "tid": THREAD}.items():
        text = text.replace(f"llvm.nvvm.read.ptx.sreg.{name}.x()", f"index(i64 {place})")
    accesses = len(re.findall(r"= load |^store ", text, flags=re.M))
    access = r"^((?:%\w+ = load|store) (\w+)(?: \S+)?), ptr (%\w+),"
    text, guarded = re.subn(access, _guarded, text, flags=re.M)
    assert guarded == accesses
    target = llvm.binding().Target.from_default_triple()
    hasty = target.create_target_machine(*machine.processor(), opt=0, jit=True)
    return machine.load(llvm.compiled(text + RUNTIME, hasty.emit_object))


def _padded(array):
    """A copy with a gap on either side, so that a near miss lands in no other buffer."""
    block = np.zeros(3 * array.nbytes // 8 + 2048, np.uint64).view(np.uint8)
    start = array.nbytes // 8 * 8 + 4096
    inside = block[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    inside[...] = array
    return inside


def run_grid(entry, blocks, threads, results, *operands):
    """The results start as all ones, which is NaN, since a device does not clear them either."""
    outputs = [np.full(r.size * r.dtype.itemsize, 255, np.uint8).view(r.dtype) for r in results]
    buffers = [_padded(np.asarray(array)) for array in (*operands, *outputs)]
    owners = [
        np.zeros(buffer.nbytes + 1, np.int64) for buffer in buffers
    ]  # by where an access ends
    pairs = zip(buffers, owners, strict=True)
    bounds = np.array([[b.ctypes.data, b.ctypes.data + b.nbytes, o.ctypes.data] for b, o in pairs])
    log, pointers = np.empty((SHUFFLES, 32), np.int32), bounds[:, 0].tolist()

    def run():
        engine = _loaded(entry.text)
        state = (ctypes.c_int64 * 16).from_address(engine.get_global_value_address("state"))
        state[LOG], state[BOUNDS], state[STRAYS] = log.ctypes.data, bounds.ctypes.data, 0
        state[READ_ONLY], state[BUFFERS], state[THREADS] = len(operands), len(buffers), threads
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(buffers))
        kernel, shuffles = signature(engine.get_function_address(entry.name)), set()
        for number in reversed(range(blocks * threads)):
            state[BLOCK], state[THREAD], state[COUNT] = *divmod(number, threads), 0
            state[OWNER] = number + 1
            kernel(*pointers)
            shuffles.add(state[COUNT])
        assert not state[STRAYS], "a load or a store strayed from its buffers or its thread's part"
        return shuffles

    shuffles = _device.submit(run).result()
    assert len(shuffles) == 1, "the threads of a warp must all take part in a shuffle"
    assert shuffles == {0} or (threads % 32 == 0 and max(shuffles) <= SHUFFLES)
    return [b.reshape(r.shape) for b, r in zip(buffers[len(operands) :], results, strict=True)]


@contextlib.contextmanager
def as_gpu(checked=False):
    """Inside, the engine takes the CPU for an NVIDIA GPU. Yields the kernels as they launch."""
    launched = []

    def launch(entry, blocks, threads, operands, results):
        launched.append(entry)
        grid = functools.partial(run_grid, entry, blocks, threads, results)
        return jax.pure_callback(grid, results, *operands)

    def under_jit(*args, **options):
        return dispatch.under_jit(*args, **options | {"platform": "cuda"})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(call, "launch", launch)
        patch.setattr(dispatch, "platform_of", lambda _: "cuda")
        patch.setattr(primitive, "under_jit", under_jit)
        patch.setattr(mapping, "_remembered", type(mapping._remembered)())
        if not checked:
            patch.setattr(dispatch, "_gpus", list)
        yield launched


HAS_GPU = dispatch.platform_of(jax.devices()[0]) == "cuda"


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request, monkeypatch):
    """The engine must use its kernel: on the emulator, and on a real GPU where there is one."""
    if request.param == "real" and not HAS_GPU:
        pytest.skip("there is no NVIDIA GPU")
    if not machine.AVAILABLE:
        pytest.skip("there is no code generator for this processor")
    monkeypatch.setattr(dispatch, "by_xla", lambda *_: pytest.fail("the graph was left to XLA"))
    if request.param == "real":
        yield []
    else:
        with jax.default_device(jax.devices("cpu")[0]), as_gpu() as launched:
            yield launched
