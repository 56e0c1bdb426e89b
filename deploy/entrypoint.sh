#!/bin/sh
# Runs its arguments with the kernels that were compiled when the image was built.
set -eu

# numba only loads code that was compiled for the same CPU. Naming a common one lets any recent x86 machine, or any
# ARM machine, use what another has built.
if grep -qw avx2 /proc/cpuinfo; then cpu=x86-64-v3; else cpu=generic; fi
export NUMBA_CPU_NAME="${NUMBA_CPU_NAME-$cpu}" NUMBA_CPU_FEATURES="${NUMBA_CPU_FEATURES-}"

# It also refuses a cache that it cannot write to, and the root file system may be read-only.
if [ -d "$BUILT_KERNELS" ] && [ ! -d "$NUMBA_CACHE_DIR" ]; then cp -R "$BUILT_KERNELS" "$NUMBA_CACHE_DIR"; fi

exec "$@"
