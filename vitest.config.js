// test/isolated/ changes the machine, so it runs only where scripts/isolated.ts has made one to throw away.
const isIsolated = process.env.ANKA_TEST_ISOLATED === '1';

export default {
  test: {
    include: [isIsolated ? 'test/isolated/*.test.js' : 'test/*.test.js'],
    globalSetup: 'test/support/build.js',
    testTimeout: 30_000,
    // The isolated tests share /Library and /etc.
    maxWorkers: isIsolated ? 1 : 2,
    expect: { requireAssertions: true, poll: { timeout: 10_000, interval: 20 } },
  },
};
