export default {
  test: {
    include: ['test/**/*.test.js'],
    globalSetup: 'test/support/build.js',
    testTimeout: 30_000,
    maxWorkers: 2,
    expect: { requireAssertions: true, poll: { timeout: 10_000, interval: 20 } },
  },
};
