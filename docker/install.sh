#!/usr/bin/env bash
# Install the runtime, without PyTorch, into a new virtual environment. The images, a Jetson
# without containers and CI all install by this script.
#
#     docker/install.sh PLATFORM VENV [more pip arguments]
#
# PLATFORM names a file in docker/platforms. PYTHON chooses the interpreter; on a Jetson it must be
# the system's. ISOLATED=1 hides the system's packages, which are how TensorRT is found.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

requirements=$root/docker/platforms/${1:-}.txt
if [[ $# -lt 2 || ! -f $requirements ]]; then
    platforms=$(basename --suffix=.txt "$root"/docker/platforms/*.txt | paste -sd '|')
    echo "usage: $0 $platforms VENV [more pip arguments]" >&2
    exit 2
fi
venv=$2
shift 2

flags=(--system-site-packages)
[[ -z ${ISOLATED:-} ]] || flags=()
"${PYTHON:-python3}" -m venv "${flags[@]}" "$venv"
# --ignore-installed, because the system's NumPy and SciPy were built for each other, not for ours.
# Numba imports any `coverage` that it can see, and fails on an old one, so ours hides the system's.
"$venv/bin/python" -m pip install --ignore-installed --prefer-binary \
    --requirement "$requirements" 'coverage>=7.6.1' "$root" "$@"
"$venv/bin/pino" serve --help >/dev/null  # a clash with a system package shows here
