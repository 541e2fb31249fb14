#!/usr/bin/env bash
# Checks the GPU and ARM backends and exported C without their hardware, with what the two install
# scripts put in the folder.
set -euo pipefail
folder=$(realpath "${1:?the folder that install.sh filled}")
cd "$(dirname "$0")/../.."
tests=(-m pytest -q -p no:cacheprovider)
cuda=$folder/cuda/nvidia/cu13

with_cuda() {
    PATH="$cuda/bin:$PATH" JAX_PLATFORMS=cpu \
        XLA_FLAGS="--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir=$cuda" \
        "$folder/$1/bin/python" "${tests[@]}" "${@:2}"
}

# JAX's own CUDA plugin, on so many devices in software.
on_devices() {
    CUDA_HOME=$cuda SOFTGPU_DEVICES=$2 SOFTGPU_BUILD=$folder/softgpu \
        tests/platforms/softgpu/run "$folder/$1/bin/python" \
        "${tests[@]}" tests/engine/test_cuda.py tests/studies/test_on_gpu.py -k "$3"
}

# QEMU is some twenty times slower, and so gets the tests that compile little by XLA.
"$folder/arm/python" "${tests[@]}" @tests/platforms/on_arm.txt >"$folder/arm.log" 2>&1 &
arm=$!
trap 'kill $arm 2>/dev/null || true' EXIT
with_cuda oldest tests/platforms/test_compilers.py
with_cuda newest tests/platforms/test_compilers.py
two="sharded or where_they_lie or only_the_tally"
on_devices oldest 1 "not sharded"
on_devices oldest 2 "sharded or where_they_lie"
on_devices newest 1 "random_programs or numbers_are_counted or one_value or first_use"
on_devices newest 2 "$two or fill_no_block or a_tail or with_alarms"
PATH="$folder/embedded/bin:$PATH" with_cuda oldest tests/platforms/test_cortex_m4.py
status=0
wait $arm || status=$?
cat "$folder/arm.log"
exit $status
