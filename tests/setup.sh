#!/usr/bin/env bash
# Tests scripts/cargo against stand-ins for python3 and cargo. Nothing is downloaded.
set -euo pipefail
script=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/scripts/cargo
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/bin"
for tool in awk bash cat cmp dirname grep mkdir rm sed touch uname; do ln -s "$(command -v "$tool")" "$work/bin"; done

arguments=(build)
stand_in() { printf '#!/usr/bin/env bash\n%s\n' "$2" >"$work/bin/$1" && chmod +x "$work/bin/$1"; }
# expect STATUS TEXT [VARIABLE=VALUE...]
expect() {
    local status=0 output
    output=$(env -i PATH="$work/bin" HOME="$work" GUIDED_FILTER_SAMPLES=unused "${@:3}" "$script" "${arguments[@]}" 2>&1) || status=$?
    [[ $status == "$1" && $output == *"$2"* ]] || { echo "wanted status $1 and '$2', got $status and '$output'" && exit 1; }
}
libtorch() {
    mkdir -p "$1/include/torch/headeronly"
    printf '#define TORCH_VERSION_%s\n' "MAJOR 2" "MINOR $2" "PATCH 0" >"$1/include/torch/headeronly/version.h"
}

expect 1 "rustup"
# shellcheck disable=SC2016 # expanded by the stand-in
stand_in cargo '[[ $1 == metadata ]] || exec echo "cargo with $LIBTORCH and flags [$CXXFLAGS] for $*"
[[ $* == *old/Cargo.toml* ]] && minor=14 || minor=15
mkdir -p "$HOME/torch-sys-$minor"
echo "const TORCH_VERSION: &str = \"2.$minor.0\";" >"$HOME/torch-sys-$minor/build.rs"
echo "{\"manifest_path\":\"$HOME/torch-sys-$minor/Cargo.toml\"}"'
stand_in rustc ''
ln -s "$(type -P echo)" "$work/bin"
expect 1 "C++20"
stand_in c++ 'cat >/dev/null'
expect 1 "python3 was not found"
expect 1 "no libtorch in $work/none" LIBTORCH="$work/none"
libtorch "$work/old" 14
expect 1 "holds libtorch 2.14.0" LIBTORCH="$work/old"
# It is the right one for a crate with another tch.
arguments=(build --manifest-path old/Cargo.toml)
expect 0 "cargo with $work/old" LIBTORCH="$work/old"
arguments=(install --path old)
expect 0 "for install --path old --locked" LIBTORCH="$work/old"
arguments=(build)

# A pip that leaves a stale file and fails, unless it is told to finish. Like Python 3.10, it finds
# no wheel for itself and refuses one for a later Python, and it has no room
# outside the cache.
# shellcheck disable=SC2016 # expanded by the stand-in
stand_in python3 "$(declare -f libtorch)"'
[[ $* == *install* ]] || exit 0
[[ $* == *--python-version*--ignore-requires-python* && $TMPDIR == $HOME/.cache/* && -d $TMPDIR ]] || exit 1
while [[ $1 != --target ]]; do shift; done
[[ -e $2/stale ]] && exit 1
libtorch "$2/torch" 15
[[ -n ${FINISH:-} ]] || { touch "$2/stale"; exit 1; }'
expect 1 "python3 has no torch" LIBTORCH_USE_PYTORCH=1
expect 1 "could not install"
expect 1 "could not install"
expect 0 "cargo with $work/.cache" FINISH=1
expect 0 "cargo with $work/.cache"
expect 0 "cargo with $work/.cache" LIBTORCH_USE_PYTORCH=0
expect 0 "cargo with $work/.cache" GUIDED_FILTER_SAMPLES= FINISH=1

# Clang refuses torch-sys without a flag that GCC does not know.
expect 0 "flags []"
# shellcheck disable=SC2016 # expanded by the stand-in
stand_in clang++ '[[ $(cat) != *module* || $* == *-fno-cxx-modules* ]]'
expect 0 "flags [-g -Xclang -fno-cxx-modules]" CXX=clang++ CXXFLAGS=-g
expect 0 "flags [-Xclang -fno-cxx-modules]" CXX=clang++ "CXXFLAGS=-Xclang -fno-cxx-modules"

# The peers are run, so they need a recent Python with venv.
stand_in peers "source '${script%cargo}setup.sh' && use_python_peers"
script=$work/bin/peers
# shellcheck disable=SC2016 # expanded by the stand-in
stand_in python3 '[[ $1 == --version ]] && echo "Python 3.10.12"; [[ $* != *$LACKS* ]]'
expect 1 "python3 is Python 3.10.12" LACKS=version_info
expect 1 "python3-venv" LACKS=ensurepip
echo "scripts/cargo: ok"
