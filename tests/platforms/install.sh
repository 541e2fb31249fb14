#!/usr/bin/env bash
# Fetches what the platform tests need into one folder, and installs nothing on the system:
#   oldest/, newest/  Python with JAX and XLA's GPU compiler at each end of the supported range
#   cuda/             NVIDIA's assembler, headers and library of device functions
#   arm/python        an ARM64 Python that runs under QEMU
# It needs Debian's apt, and a Python recent enough for the newest JAX.
set -euo pipefail
folder=$(realpath -m "${1:?the folder to fill}")
project=$(realpath "$(dirname "$0")/../..")
python=${PYTHON:-python3}
mkdir -p "$folder"

# One a line, without the markers, which pip would judge by this machine's processor.
requirements() {
    "$python" - "$project/pyproject.toml" <<'END'
import sys, tomllib
needs = tomllib.load(open(sys.argv[1], "rb"))["project"]["dependencies"]
print(*(need.split(";")[0] for need in needs), "pytest", "mpmath", sep="\n")
END
}

recent_python() {
    local candidates=("${NEWEST_PYTHON:-}" python3.14 python3.13) candidate
    command -v pyenv >/dev/null && candidates+=("$(pyenv root)"/versions/3.1[3-9]*/bin/python)
    for candidate in "${candidates[@]}"; do
        "$candidate" -c "" 2>/dev/null && echo "$candidate" && return
    done
    echo "The newest JAX needs Python 3.13 or later. Name one in NEWEST_PYTHON." >&2
    return 1
}

with_gpu_compiler() {
    local home=$folder/$1 base=$2 pin=("${@:3}") version
    "$base" -m venv --clear "$home"
    local install=("$home/bin/python" -m pip install --quiet --no-compile)
    "${install[@]}" -r "$folder/requirements.txt" "${pin[@]}"
    version=$("$home/bin/python" -c "from importlib.metadata import version as v; print(v('jax'))")
    "${install[@]}" "jax-cuda13-plugin==$version"
}

# Apart from the Pythons, where the plugin would take the real runtime for that of the soft device.
cuda_tools() {
    rm -rf "$folder/cuda"
    "$python" -m pip install --quiet --target "$folder/cuda" \
        "nvidia-cuda-nvcc==13.0.*" "nvidia-nvvm==13.0.*" "nvidia-cuda-runtime==13.0.*"
}

for_arm() {
    local home=$folder/arm version
    rm -rf "$home"
    mkdir -p "$home"/{lists,archives}/partial
    touch "$home/status"
    cd "$home"
    local apt=(apt-get -qq -o "Dir::State::Lists=$home/lists" -o "Dir::State::Status=$home/status"
        -o "Dir::Cache=$home" -o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)"
        -o APT::Architectures::=arm64 -o APT::Architectures::="$(dpkg --print-architecture)")
    "${apt[@]}" update
    "${apt[@]}" download qemu-user-static
    "${apt[@]}" -o APT::Architecture=arm64 install --yes --download-only --no-install-recommends \
        python3 libstdc++6 >/dev/null
    for package in qemu*.deb archives/*.deb; do dpkg -x "$package" root; done
    version=$(readlink root/usr/bin/python3)
    "$python" -m pip install --quiet --no-compile --target packages --only-binary :all: \
        --python-version "${version#python}" --platform manylinux_2_28_aarch64 \
        --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 -r ../requirements.txt
    # QEMU would take a minute to compile these, and this Python's bytecode serves if it is alike.
    "$python" -m compileall -q -x '/(tests?|pallas|mosaic)/' "root/usr/lib/$version" \
        packages/{jax,jaxlib,numpy,equinox,optax,_pytest,llvmlite,mpmath} >/dev/null || true
    cat >python <<END
#!/bin/sh
export PYTHONPATH="$home/packages" PYTHONHOME="$home/root/usr"
exec "$home/root/usr/bin/qemu-aarch64-static" -cpu neoverse-n1 -L "$home/root" \\
    "$home/root/usr/bin/$version" "\$@"
END
    chmod +x python
    rm -r lists archives ./*.deb
}

requirements >"$folder/requirements.txt"
oldest=$(sed -n 's/^jax>=\([0-9.]*\).*/\1/p' "$folder/requirements.txt")
recent=$(recent_python)
with_gpu_compiler oldest "$python" "jax==$oldest" "jaxlib==$oldest" &
jobs=($!)
with_gpu_compiler newest "$recent" &
jobs+=($!)
cuda_tools &
jobs+=($!)
for_arm &
jobs+=($!)
for job in "${jobs[@]}"; do wait "$job"; done
