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
        part: [lints, tests, onnx, cuda, python]
    steps:
      - uses: actions/checkout@v4
      - name: Cache libtorch and the tools
        uses: actions/cache@v4
        with:
          # Each environment with PyTorch is 6 GB, which is more than its share of the cache.
          path: |
            ~/.cache/tch-guided-filter/*
            !~/.cache/tch-guided-filter/peers
            !~/.cache/tch-guided-filter/torch-*est
          key: tools-${{ matrix.part }}-${{ hashFiles('scripts/setup.sh', 'scripts/check-cuda') }}
      - name: Cache the build
        uses: Swatinem/rust-cache@v2
        with:
          key: ${{ matrix.part }}
      - run: .ci/run ${{ matrix.part }}
