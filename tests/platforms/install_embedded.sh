#!/usr/bin/env bash
# Fetches Debian's tools for exported C into FOLDER/embedded, and installs nothing on the system:
#   bin/      arm-none-eabi-gcc, -nm and -size, and qemu-system-arm
#   include/  Eigen, for the benchmark
set -euo pipefail
home=$(realpath -m "${1:?the folder to fill}")/embedded
rm -rf "$home"
mkdir -p "$home"/{lists,archives}/partial "$home/bin"
cd "$home"
apt=(apt-get -qq -o "Dir::State::Lists=$home/lists" -o "Dir::Cache=$home" -o Debug::NoLocking=1
    -o APT::Sandbox::User="$(id -un)")
packages=(gcc-arm-none-eabi binutils-arm-none-eabi libnewlib-arm-none-eabi libnewlib-dev
    qemu-system-arm libeigen3-dev)
"${apt[@]}" update
"${apt[@]}" install --yes --reinstall --download-only --no-install-recommends "${packages[@]}" \
    >/dev/null
# Of the libraries for some thirty processors, only the Cortex-M4's are kept.
others=(--exclude='*/arm/v5te' --exclude='*/thumb/v[68]*' --exclude='*/thumb/v7[-+][!m]*'
    --exclude='*/thumb/v7' --exclude='*/thumb/v7ve*' --exclude='./usr/share/doc')
mkdir root
for package in archives/*.deb; do dpkg --fsys-tarfile "$package" | tar -x -C root "${others[@]}"; done
rm -r lists archives

# Debian makes these two links when it installs newlib.
ln -sfn newlib root/usr/lib/arm-none-eabi/lib
ln -sfn ../../include/newlib root/usr/lib/arm-none-eabi/include
ln -s root/usr/include/eigen3 include
libraries=$(echo "$home"/root/{usr/,}lib/*-linux-gnu | tr ' ' :)
for tool in arm-none-eabi-{gcc,nm,size} qemu-system-arm; do
    printf '#!/bin/sh\nLD_LIBRARY_PATH="%s" exec "%s" "$@"\n' "$libraries" "$home/root/usr/bin/$tool" \
        >"bin/$tool"
    chmod +x "bin/$tool"
done
