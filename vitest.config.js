// `npm test` leaves out two folders: isolated/ changes the machine, and sweep/ takes minutes.
const { ANKA_TEST_SUITE: suite } = process.env;

export default {
  test: {
    include: [`test/${suite ?? '**'}/*.test.js`],
    exclude: suite ? [] : ['test/isolated/**', 'test/sweep/**'],
    globalSetup: 'test/support/build.js',
    reporters: ['default', './test/support/skips.js'],
    testTimeout: suite ? 900_000 : 60_000,
    // The isolated tests share /Library and /etc. The others spend much of their time waiting, so two CPUs serve four.
    maxWorkers: suite === 'isolated' ? 1 : 4,
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 20 } },
  },
};
