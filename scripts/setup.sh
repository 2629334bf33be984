# shellcheck shell=bash
# Finds or installs what the project needs. Sourced by the other scripts.

CHECKOUT=$(cd "${BASH_SOURCE[0]%/*}/.." && pwd)
CACHE=${GUIDED_FILTER_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/tch-guided-filter}
[[ $CACHE == /* ]] || CACHE=$PWD/$CACHE

say() { echo "tch-guided-filter: $*" >&2; }
die() { say "$@"; exit 1; }

require_python() {
    command -v python3 >/dev/null ||
        die "python3 was not found, and is needed to download $1. Install it with pip (Debian: apt install python3-pip)."
    python3 -m pip --version >/dev/null 2>&1 ||
        die "python3 has no pip, which is needed to download $1. Install it (Debian: apt install python3-pip)."
}

# For the tools that are run, and not just unpacked.
require_recent_python() {
    require_python "$1"
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        die "$1 need Python 3.11 or newer, but python3 is $(python3 --version). Put a newer python3 first on PATH."
}

compiles() {
    # shellcheck disable=SC2086 # CXX may hold a launcher, as in "ccache g++"
    echo "$1" | ${CXX:-c++} ${CXXFLAGS:-} -std=c++20 -fsyntax-only -x c++ - 2>/dev/null
}

require_compiler() {
    compiles 'template <class T> concept Any = true;' ||
        die "'${CXX:-c++}' is missing or does not compile C++20. Install GCC 12 or newer (Debian: apt install g++), or set CXX to such a compiler."
    # torch-sys has a type named `module`, which Clang takes for the keyword.
    compiles $'typedef int module;\nmodule load(char *name) { return 0; }' ||
        export CXXFLAGS="${CXXFLAGS:+$CXXFLAGS }-Xclang -fno-cxx-modules"
}

# install_once DIR WHAT COMMAND...: runs COMMAND to fill DIR, unless an earlier run finished.
# The marker is written last, so an interrupted install is thrown away and redone.
install_once() {
    local dir=$1 what=$2
    shift 2
    [[ -f $dir/.complete ]] && return
    require_python "$what"
    mkdir -p "$CACHE" || die "cannot create $CACHE. Set GUIDED_FILTER_CACHE to a writable folder."
    (
        if command -v flock >/dev/null; then flock 9; fi
        [[ -f $dir/.complete ]] && exit
        say "installing $what into $dir"
        # pip unpacks gigabytes into TMPDIR, which is often a small disk in memory.
        export TMPDIR=$dir.tmp
        rm -rf "$dir" "$TMPDIR"
        mkdir "$TMPDIR"
        trap 'rm -rf "$TMPDIR"' EXIT
        "$@" >&2 || die "could not install $what. The reason is above. If it is the network or the free space in $CACHE, mend that and run the command again."
        touch "$dir/.complete"
    ) 9>"$dir.lock"
}

pip_into() {
    PIP_ROOT_USER_ACTION=ignore python3 -m pip install --disable-pip-version-check --no-compile --target "$@"
}

# For wheels whose libraries or data are used, and whose Python is not. Any python3 can fetch those.
# An older pip holds a wheel to the running Python even with --python-version.
unpack_into() {
    pip_into "$@" --python-version 3.12 --ignore-requires-python --only-binary :all:
}

# Prints the version of the libtorch in folder $1, or nothing if there is none.
libtorch_version() {
    cat "$1"/include/torch/{headeronly,csrc/api/include/torch}/version.h 2>/dev/null |
        awk '/^#define TORCH_VERSION_(MAJOR|MINOR|PATCH) / && n < 3 { printf "%s%s", n++ ? "." : "", $3 }' || true
}

python_torch() {
    python3 -c 'import importlib.util as u; print(u.find_spec("torch").submodule_search_locations[0])' 2>/dev/null || true
}

# Prints the version of libtorch that a build's tch needs, or nothing if it has no tch. The arguments go to cargo metadata.
torch_of_build() {
    local folder
    folder=$(cargo metadata --format-version 1 --filter-platform "$(rustc --print host-tuple)" "$@" |
        grep -o '"manifest_path":"[^"]*/torch-sys[^"/]*/' | sed -n '1s/.*:"//p') || true
    [[ -z $folder ]] || sed -n 's/^const TORCH_VERSION: &str = "\(.*\)";$/\1/p' "$folder/build.rs"
}

# Sets TORCH_VERSION for the build that these arguments of cargo's ask for. Outside a crate that has tch, it is this checkout's.
find_torch_version() {
    local options=(--quiet)
    while (($#)) && [[ $1 != -- ]]; do
        case $1 in
            --manifest-path | --config) options+=("$1" "${2:-}") ;;
            --path) options+=(--manifest-path "${2:-}/Cargo.toml") ;;
            --path=*) options+=(--manifest-path "${1#*=}/Cargo.toml") ;;
            --git | --git=*) options+=(--manifest-path "$CHECKOUT/Cargo.toml") ;;
            --manifest-path=* | --config=* | --locked | --offline | --frozen) options+=("$1") ;;
        esac
        shift
    done
    TORCH_VERSION=$(torch_of_build "${options[@]}" 2>/dev/null)
    [[ -n $TORCH_VERSION ]] || TORCH_VERSION=$(torch_of_build --manifest-path "$CHECKOUT/Cargo.toml")
    [[ -n $TORCH_VERSION ]] || die "cargo could not tell which tch this build has. The reason is above."
}

# copy_for_tch VERSION FOLDER: a copy of this checkout's files that builds with that tch, such as 0.24.
copy_for_tch() {
    mkdir -p "$2"
    (cd "$CHECKOUT" && git ls-files -z | tar -c --null -T -) | tar -x -C "$2"
    sed -i.before -E "s/^(tch|torch-sys) = \".*\"/\1 = \"$1\"/" "$2"/{,tools/}Cargo.toml
}

install_libtorch() {
    local flavour=${GUIDED_FILTER_TORCH:-}
    if [[ -z $flavour ]]; then
        flavour=cpu
        if [[ -e /proc/driver/nvidia/version || $(uname -sm) != "Linux x86_64" ]] || command -v nvidia-smi >/dev/null; then
            flavour=full
        fi
    fi
    local dir=$CACHE/torch-$TORCH_VERSION-$flavour
    case $flavour in
        # libtorch_cpu itself links these two NVIDIA libraries, and nothing else of CUDA.
        cpu) install_once "$dir" "libtorch $TORCH_VERSION for the CPU (1.3 GB)" unpack_into "$dir" --no-deps \
            "torch==$TORCH_VERSION" nvidia-cuda-cupti==13.2.86 nvidia-cuda-runtime==13.2.86 ;;
        full) install_once "$dir" "libtorch $TORCH_VERSION with its dependencies (up to 5.8 GB)" unpack_into "$dir" "torch==$TORCH_VERSION" ;;
        *) die "GUIDED_FILTER_TORCH is '$flavour'. Set it to 'cpu' or 'full'." ;;
    esac
    LIBTORCH=$dir/torch
}

# The arguments are cargo's.
find_libtorch() {
    find_torch_version "$@"
    case ${LIBTORCH_USE_PYTORCH:-} in 0 | false | no | off) unset LIBTORCH_USE_PYTORCH ;; esac
    if [[ -z ${LIBTORCH:-} ]]; then
        local found
        found=$(python_torch)
        if [[ -n ${LIBTORCH_USE_PYTORCH:-} ]]; then
            [[ -n $found ]] ||
                die "LIBTORCH_USE_PYTORCH is set, but python3 has no torch. Run 'pip install torch==$TORCH_VERSION', or unset it."
            LIBTORCH=$found
        elif [[ -z ${GUIDED_FILTER_TORCH:-} && -n $found && $(libtorch_version "$found") == "$TORCH_VERSION" ]]; then
            LIBTORCH=$found
        else
            install_libtorch
        fi
    fi
    local version fix="Point LIBTORCH at libtorch $TORCH_VERSION, or unset LIBTORCH and LIBTORCH_USE_PYTORCH to have it installed."
    version=$(libtorch_version "$LIBTORCH")
    [[ -n $version ]] || die "there is no libtorch in $LIBTORCH. $fix"
    [[ $version == "$TORCH_VERSION" ]] || die "$LIBTORCH holds libtorch $version, and this build's tch needs $TORCH_VERSION. $fix"
    LIBTORCH=$(cd "$LIBTORCH" && pwd)
    unset LIBTORCH_USE_PYTORCH
    export LIBTORCH
}

find_samples() {
    [[ -n ${GUIDED_FILTER_SAMPLES:-} ]] && return
    local dir=$CACHE/scikit-image-0.26
    install_once "$dir" "the sample photographs" unpack_into "$dir" --no-deps 'scikit-image==0.26.*'
    export GUIDED_FILTER_SAMPLES=$dir/skimage/data
}

# Puts a Python with PyTorch and the packages in scripts/requirements.txt first on PATH.
use_python_peers() {
    local dir=$CACHE/peers requirements=$CHECKOUT/scripts/requirements.txt
    cmp -s "$requirements" "$dir/requirements.txt" || rm -f "$dir/.complete"
    if [[ ! -f $dir/.complete ]]; then
        require_recent_python "PyTorch and the peer implementations"
        python3 -c 'import ensurepip, venv' 2>/dev/null ||
            die "python3 cannot make a virtual environment. Install its venv module (Debian: apt install python3-venv)."
    fi
    install_once "$dir" "PyTorch and the peer implementations (6 GB)" make_venv "$dir" "$requirements"
    export PATH=$dir/bin:$PATH
}

# Builds the package in python/ with the CUDA emulator, and lets that Python import it.
use_python_package() {
    use_python_peers
    local dir=${CARGO_TARGET_DIR:-$CHECKOUT/target}/python/site
    say "building the Python package into $dir"
    rm -rf "$dir" "$CHECKOUT/python/build"
    GUIDED_FILTER_KERNELS=1 GUIDED_FILTER_EMULATE_CUDA=1 pip_into "$dir" --quiet --no-deps --no-build-isolation "$CHECKOUT/python" ||
        die "the Python package did not build."
    export PYTHONPATH=$dir${PYTHONPATH:+:$PYTHONPATH}
}

# Sets OTHER_PYTHONS to two interpreters: one with the oldest torch that the package takes, and one with the newest.
# The newest is that of the day on which it was installed.
use_other_torches() {
    local tools=(guided-filter-pytorch==3.7.5 'pytest==9.*' safetensors 'setuptools>=77')
    install_once "$CACHE/torch-oldest" "torch 2.4" make_oldest "$CACHE/torch-oldest" "${tools[@]}"
    install_once "$CACHE/torch-newest" "the newest torch (6 GB)" make_bare_venv "$CACHE/torch-newest" "${tools[@]}" \
        torch kornia numpy onnxruntime onnxscript
    OTHER_PYTHONS=("$CACHE"/torch-{oldest,newest}/bin/python)
}

# conda-forge has a small build for the CPU, and the oldest Python that the package takes.
make_oldest() {
    if command -v micromamba >/dev/null; then
        micromamba create --yes --quiet --prefix "$1" --channel conda-forge python=3.10 pytorch-cpu=2.4.1 numpy pip &&
            pip_in "$@"
    else
        make_bare_venv "$@" torch==2.4.1 numpy
    fi
}

pip_in() { PYTHONPATH="" "$1/bin/python" -m pip install --disable-pip-version-check --no-compile "${@:2}"; }

make_bare_venv() { python3 -m venv "$1" && pip_in "$@"; }

make_venv() {
    make_bare_venv "$1" -r "$2" && cp "$2" "$1/requirements.txt"
}

# Lets python3 import onnx and onnxruntime.
use_onnx_runtime() {
    require_recent_python "the ONNX packages"
    local dir
    dir=$CACHE/onnx-1.24-$(python3 -c 'import sys; print(sys.implementation.cache_tag)')
    install_once "$dir" "onnx and ONNX Runtime" pip_into "$dir" 'onnx==1.24.*' 'onnxruntime==1.32.*'
    export PYTHONPATH=$dir${PYTHONPATH:+:$PYTHONPATH}
}

# use_nvrtc VERSION: sets NVRTC to the library of that release, such as 11.8. The newest is that of the day on which it was installed.
use_nvrtc() {
    local dir=$CACHE/nvrtc-$1 package
    case $1 in
        newest) package=nvidia-cuda-nvrtc ;;
        1[12].*) package="nvidia-cuda-nvrtc-cu${1%.*}==$1.*" ;;
        *) package="nvidia-cuda-nvrtc==$1.*" ;;
    esac
    install_once "$dir" "NVRTC $1" unpack_into "$dir" --no-deps "$package"
    NVRTC=$(find "$dir" -name 'libnvrtc.so.*')
}

# Sets LINTERS to a folder with ruff and mypy.
use_linters() {
    require_recent_python "the checks"
    LINTERS=$CACHE/linters-1
    install_once "$LINTERS" "ruff and mypy" pip_into "$LINTERS" 'ruff==0.17.*' 'mypy==2.5.*'
}

# write_user_crate CHECKOUT FOLDER: a crate of the README's first Rust and TOML, which depends on that checkout.
write_user_crate() {
    first_block() { awk -v fence="\`\`\`$1" '$0 == fence { on = 1; next } on && /^```/ { exit } on' "$2/README.md"; }
    {
        printf '[workspace]\n\n[package]\nname = "user"\nedition = "2024"\n\n'
        first_block toml "$1" | sed "s|path = \"[^\"]*\"|path = \"$1\"|"
    } >"$2/Cargo.toml"
    first_block rust "$1" >"$2/src/main.rs"
}
