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
      - name: Let the tests make user namespaces
        run: |
          limit=/proc/sys/kernel/apparmor_restrict_unprivileged_userns
          if [ -e "$limit" ]; then echo 0 > "$limit"; fi
      - name: Install the system tools, lint and test
        run: |
          useradd --create-home tester
          chown -R tester .
          .ci/tools
          runuser -u tester -- .ci/run
