name: CI
on:
  push: {branches: [main]}
  pull_request: {}
  workflow_call: {}
permissions: {contents: read}
jobs:
  test:
    runs-on: ubuntu-latest
    # Debian, because Ubuntu's Chromium is a snap.
    container: rust:1.95-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: {node-version: 22}
      - uses: actions/setup-go@v5
        with: {go-version-file: tests/peers/manifests/go.mod, cache: false}
      - run: apt-get update && apt-get install -y python3-pip maven
      - uses: mamba-org/setup-micromamba@v2
      - run: rustup component add clippy rustfmt
      - run: .ci/run
