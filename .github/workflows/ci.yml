name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    # Debian, because Ubuntu has Chromium only as a snap. Privileged, because the tests make network namespaces.
    container:
      image: python:3.11-bookworm
      options: --privileged --init --shm-size=1g
    steps:
      - uses: actions/checkout@v4
      # Inside a user namespace, root cannot write what belongs to the runner's user.
      - run: chown -R root:root .
      - run: HOME=/root .ci/run
