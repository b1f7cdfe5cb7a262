name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # The trials run earlier releases from git.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Let root read the checkout's history
        run: sudo git config --system --add safe.directory "$PWD"
      # As root, so that the test hosts can be made.
      - run: sudo env "PATH=$PATH" .ci/run
