#!/usr/bin/env bash
# Checks the GPU and ARM backends and exported C without their hardware, with what the two install
# scripts put in the folder.
set -euo pipefail
folder=$(realpath "${1:?the folder that install.sh filled}")
cd "$(dirname "$0")/../.."
tests=(-m pytest -q -p no:cacheprovider -m "not gpu")

with_cuda() {
    local cuda
    cuda=$(echo "$folder/$1"/lib/python*/site-packages/nvidia/cu13)
    PATH="$cuda/bin:$PATH" JAX_PLATFORMS=cpu \
        XLA_FLAGS="--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir=$cuda" \
        "$folder/$1/bin/python" "${tests[@]}" "${@:2}"
}

# QEMU is some twenty times slower, and so gets the tests that compile little by XLA.
"$folder/arm/python" "${tests[@]}" @tests/platforms/on_arm.txt >"$folder/arm.log" 2>&1 &
arm=$!
trap 'kill $arm 2>/dev/null || true' EXIT
with_cuda oldest tests/platforms/test_compilers.py tests/platforms/test_emulated.py
with_cuda newest tests/platforms/test_compilers.py
PATH="$folder/embedded/bin:$PATH" with_cuda oldest tests/platforms/test_cortex_m4.py
status=0
wait $arm || status=$?
cat "$folder/arm.log"
exit $status
