// test/isolated/ changes the machine, so it runs only where scripts/isolated.ts has made one to throw away.
const isIsolated = process.env.ANKA_TEST_ISOLATED === '1';

export default {
  test: {
    include: [isIsolated ? 'test/isolated/*.test.js' : 'test/**/*.test.js'],
    exclude: isIsolated ? [] : ['test/isolated/**'],
    globalSetup: 'test/support/build.js',
    reporters: ['default', './test/support/skips.js'],
    testTimeout: 60_000,
    // The isolated tests share /Library and /etc. The others spend much of their time waiting, so two CPUs serve four.
    maxWorkers: isIsolated ? 1 : 4,
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 20 } },
  },
};
