name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install Octave and LaTeX, which .ci/run does only as root
        run: sudo apt-get update && sudo xargs apt-get install --yes --no-install-recommends <.ci/packages
      - run: .ci/run
