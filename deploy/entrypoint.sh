#!/bin/sh
# numba reads its cache only from a folder that it can write, and the root file system is read-only.
set -e
mkdir -p "$NUMBA_CACHE_DIR"
cp -R /opt/sparsekrig/kernels/. "$NUMBA_CACHE_DIR"
exec "$@"
