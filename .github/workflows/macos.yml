name: macOS

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    runs-on: macos-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests of upgrades build earlier releases from the history.
          fetch-depth: 0
      - name: Read the version of Node that the bundle ships
        id: bundled
        run: echo "version=$(jq -r '.platforms["darwin-arm64"].version' scripts/bundled-node.json)" >> "$GITHUB_OUTPUT"
      - uses: actions/setup-node@v4
        with:
          node-version: ${{ steps.bundled.outputs.version }}
          cache: npm
      - run: npm ci
      - run: npm test
      # These try the Mac's own sysctl, LibreSSL, zsh and mandoc. A test whose program the runner lacks is skipped.
      - run: npm run test:external
      # Both lifecycles run under umask 077. They check the link to the program, the signal that doctor names, and kickstart.
      - name: The life of an agent, under launchd
        run: npm run lifecycle
      # It also moves to the account `nobody` while its ports are in TIME_WAIT, so that account has to reach Node.
      - name: The life of a daemon, under launchd
        run: |
          sudo install -d -m 755 /opt/node
          sudo install -m 755 "$(command -v node)" /opt/node/node
          sudo /opt/node/node --import tsx scripts/lifecycle/main.ts --daemon
      - name: The package installs, and its demo passes
        run: |
          npm run bundle -- darwin-arm64
          sudo installer -pkg release/*.pkg -target /
          /opt/anka-auth-proxy/bin/anka-auth-proxy demo
