#!/usr/bin/env bash
# Write the Python messages in edge/pino_edge/v1 from the .proto. With --check, only compare them.
set -euo pipefail
cd "$(dirname "$0")/.."

tools=${PROTOC_VENV:-$PWD/.venv-protoc}
if ! cmp -s proto/requirements.txt "$tools/requirements.txt"; then
    "${PYTHON:-python3}" -m venv "$tools"
    "$tools/bin/pip" install --quiet --requirement proto/requirements.txt
    cp proto/requirements.txt "$tools"
fi

out=$(mktemp -d)
trap 'rm -rf "$out"' EXIT
PATH=$tools/bin:$PATH python -m grpc_tools.protoc --proto_path=proto \
    --python_out="$out" --mypy_out=quiet:"$out" proto/pino/v1/*.proto

for file in "$out"/pino/v1/*; do
    kept=edge/pino_edge/v1/$(basename "$file")
    if [[ ${1:-} != --check ]]; then
        cp "$file" "$kept"
    elif ! cmp -s "$file" "$kept"; then
        echo "$kept is stale: run 'make proto' and commit the result" >&2
        exit 1
    fi
done
