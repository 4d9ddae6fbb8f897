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
      - uses: actions/setup-node@v4
        with:
          node-version: 24
          cache: npm
      - run: npm ci
      - run: npm test
      - name: The life of an agent, under launchd
        run: npm run lifecycle
      - name: The life of a daemon, under launchd
        run: sudo "$(command -v node)" --import tsx scripts/lifecycle.ts --daemon
      - name: The package installs, and its demo passes
        run: |
          npm run bundle -- darwin-arm64
          sudo installer -pkg release/*.pkg -target /
          /opt/anka-auth-proxy/bin/anka-auth-proxy demo
