name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    name: ${{ matrix.part }}
    runs-on: ubuntu-24.04
    strategy:
      fail-fast: false
      matrix:
        part: [lints, tests, onnx, cuda, python, platforms]
    steps:
      - uses: actions/checkout@v6
      - name: Cache libtorch and the tools
        uses: actions/cache@v5
        with:
          # Each environment with PyTorch is 6 GB, which is more than its share of the cache.
          path: |
            ~/.cache/tch-guided-filter/*
            !~/.cache/tch-guided-filter/peers
            !~/.cache/tch-guided-filter/torch-*est
          key: tools-${{ matrix.part }}-${{ hashFiles('scripts/setup.sh', 'scripts/check-*') }}
      - name: Cache the build
        uses: Swatinem/rust-cache@v2
        with:
          key: ${{ matrix.part }}
      - if: matrix.part == 'platforms'
        run: sudo apt-get update && sudo apt-get install qemu-user g++-aarch64-linux-gnu
      - run: .ci/run ${{ matrix.part }}

  # Each platform runs the kernels' and the layers' tests, and then the Python tests on its own wheel.
  platform:
    name: ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, windows-2025]
    env:
      MACOSX_DEPLOYMENT_TARGET: "11.0"
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - uses: Swatinem/rust-cache@v2
      - run: pip install -r scripts/requirements.txt "scikit-image==0.26.*"
      - run: cargo test --release -p tch-guided-filter-kernels
      - if: runner.os != 'Windows'
        run: |
          scripts/cargo test --release --test layers --test upsampler --test networks
          scripts/wheel
      - if: runner.os == 'Windows'
        run: |
          $PSNativeCommandUseErrorActionPreference = $true
          $env:LIBTORCH = python -c "import torch; print(torch.__path__[0])"
          $env:Path += ";$env:LIBTORCH\lib"
          $env:GUIDED_FILTER_SAMPLES = python -c "import skimage.data as d; print(d.__path__[0])"
          cargo test --release --test layers --test upsampler --test networks
          $env:GUIDED_FILTER_KERNELS = 1
          pip wheel --no-deps --wheel-dir target/dist ./python
      - run: pip install --no-index --no-deps --find-links target/dist tch-guided-filter
      - if: runner.os != 'Windows'
        run: pytest --rootdir python/tests python/tests --few
      # Inductor needs `cl` on the path.
      - if: runner.os == 'Windows'
        run: |
          $studio = & "${env:ProgramFiles(x86)}\Microsoft Visual Studio\Installer\vswhere.exe" -latest -property installationPath
          & "$studio\Common7\Tools\Launch-VsDevShell.ps1" -Arch amd64 -SkipAutomaticLocation
          pytest --rootdir python/tests python/tests --few
      - if: matrix.os == 'ubuntu-24.04'
        run: scripts/wheel portable
      - uses: actions/upload-artifact@v7
        with:
          name: wheels-${{ matrix.os }}
          path: target/dist
