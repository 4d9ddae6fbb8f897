// The three rules of a change hold after any history.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { COMMANDS, EVENTS, History } from '../../support/history.js';
import { installed, REFUSED_CHANGE, release } from '../../support/simulated-mac.js';

async function historyOfNewNode() {
  const mac = await installed();
  const { launchd, layout } = mac;
  const controls = {
    reboot: () => launchd.reboot(),
    settled: () => launchd.settled(),
    canStart: () => launchd.readJob(),
    isProgramFlawed: () => readFileSync(join(layout.program, 'dist/serve.js'), 'utf8') !== 'none',
  };
  return History.of({ ...mac, ...controls }, release);
}

const BEFORE_THE_RELOAD = { killAt: (call) => call === 'kill' };
const MUCH_LATER = ['reboot', 'revoke the other keys', 'outage', 'reboot'];

test.each([
  ['install --no-start', 'new key, not started', 'pull'],
  ['a command that was killed', ['new key', BEFORE_THE_RELOAD], 'push'],
])('no later command undoes %s, once the service has run with it', async (_, change, access) => {
  const history = await historyOfNewNode();
  const { run, settings } = history.mac;
  await history.play([change, ...MUCH_LATER]);
  expect((await run(REFUSED_CHANGE)).code).toBe(1);
  expect(settings()).toContain(`ANKA_PROXY_REGISTRY_ACCESS=${access}`);
  await history.play(['end of the outage', 'restart']);
});

const names = (steps) => fc.constantFrom(...Object.keys(steps));
const killed = fc.tuple(
  names(COMMANDS),
  fc.record({ killAt: fc.integer({ min: 1, max: 22 }) }, { noNullPrototype: true }),
);
const step = fc.oneof(names(COMMANDS), killed, names(EVENTS));
const seed = Number(process.env.SEED ?? 1);
const histories = fc.sample(fc.array(step, { minLength: 16, maxLength: 16 }), {
  seed,
  numRuns: Number(process.env.RUNS ?? 12),
});

test.each(histories.map((steps, index) => [index, steps]))(
  `the rules hold in history %i of seed ${seed}`,
  async (_, steps) => {
    await (await historyOfNewNode()).play(steps);
  },
);
