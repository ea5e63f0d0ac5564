#!/usr/bin/env bash
# Builds an offline bundle for this machine's architecture and Python, and tries it out.
# usage: deploy/bundle.sh [EXTRAS]      for example: deploy/bundle.sh imc
set -euo pipefail
cd "$(dirname "$0")/.."
./run setup

python=${PYTHON:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
name=auvspde-bundle-$(uname -m)
bundle=$work/$name
mkdir -p "$bundle/wheels" dist

"$python" -m venv "$work/tools"
export PATH=$work/tools/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1
pip install --quiet auditwheel patchelf
pip wheel --quiet --wheel-dir "$bundle/wheels" ".${1:+[$1]}" pip

# A wheel that was compiled here links to SuiteSparse and OpenBLAS, which the vehicle may lack.
for wheel in "$bundle"/wheels/*-linux_*.whl; do
    [[ -e $wheel ]] || continue
    auditwheel repair --wheel-dir "$bundle/wheels" "$wheel" >"$work/log" 2>&1 ||
        { cat "$work/log" >&2; exit 1; }
    rm "$wheel"
done

cp deploy/install.sh deploy/*.service deploy/auvspde.toml "$bundle"
cp examples/fjord.toml replay_logs/short.csv "$bundle"
echo "auvspde${1:+[$1]}" >"$bundle/requirement"
python -c 'import platform, sys; print(platform.machine(), "Python %d.%d" % sys.version_info[:2])' \
    >"$bundle/platform"
(cd "$bundle" && find . -type f | sort | xargs sha256sum >"$work/sums" && mv "$work/sums" SHA256SUMS)

"$bundle/install.sh" --prefix "$work/trial" >&2
tar -czf "dist/$name.tar.gz" -C "$work" "$name"
echo "dist/$name.tar.gz"
