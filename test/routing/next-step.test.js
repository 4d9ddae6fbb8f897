import fc from 'fast-check';
import { expect, test } from 'vitest';
import { afterAttempt, afterPause, NO_ATTEMPTS } from '../../src/routing/history.ts';
import { nextStep } from '../../src/routing/next-step.ts';

const NOT_ACTED_ON = ['unsent', 'credential refused', 'session lost', 'unauthorized'];
const KINDS = [...NOT_ACTED_ON, 'stale', 'broken', 'stalled', 'outage', 'error', 'not found', 'changed'];
const timeouts = { stallMs: 20_000, outageMs: 300_000, graceMs: 1500, settlingMs: 10_000 };

const situations = fc.record({
  candidates: fc.array(fc.record({ health: fc.constantFrom('up', 'unknown', 'down') }), { minLength: 1, maxLength: 3 }),
  urgency: fc.constantFrom('idle', 'under way', 'resuming'),
  isRepeatable: fc.boolean(),
  canStartOver: fc.boolean(),
  isCostlyToMove: fc.boolean(),
  timeouts: fc.constant(timeouts),
});

/** The steps of a request whose attempts fail in these ways, round and round, and take no time. */
function stepsOf(situation, kinds, most = 20_000) {
  const steps = [];
  for (let [history, now, sent] = [NO_ATTEMPTS, 0, 0]; steps.at(-1)?.is !== 'give up' && steps.length < most; ) {
    const step = nextStep(situation, history, now);
    steps.push({ ...step, now, after: history.last?.kind });
    if (step.is === 'send')
      history = afterAttempt(history, { kind: kinds[sent++ % kinds.length], upstream: step.upstream }, now);
    if (step.is !== 'wait') continue;
    now += step.ms;
    history = afterPause(history, step.isOutage, now);
  }
  return steps;
}

const runsOf = (kinds) => fc.array(fc.constantFrom(...kinds), { minLength: 1, maxLength: 5 });

test('what an upstream may have acted on is sent again only if it is a whole read', () => {
  const holds = fc.property(situations, runsOf(KINDS), (situation, kinds) => {
    const isFinal = ({ after }) =>
      after && (!situation.canStartOver || !(situation.isRepeatable || NOT_ACTED_ON.includes(after)));
    expect(stepsOf(situation, kinds, 20).filter((step) => isFinal(step) && step.is !== 'give up')).toEqual([]);
  });
  fc.assert(holds, { seed: 9, numRuns: 3000 });
});

test('every request is sent at least once, and gives up within the outage wait', () => {
  const holds = fc.property(situations, runsOf(KINDS.filter((kind) => kind !== 'stalled')), (situation, kinds) => {
    const steps = stepsOf(situation, kinds);
    expect(steps[0].is).toBe('send');
    expect(steps.at(-1).is).toBe('give up');
    expect(steps.at(-1).now).toBeLessThanOrEqual(
      (situation.urgency === 'idle' ? timeouts.graceMs : timeouts.outageMs) + 500,
    );
  });
  fc.assert(holds, { seed: 9, numRuns: 300 });
});

test('after a stall the next attempt prefers another upstream, and gets twice as long', () => {
  const candidates = [
    { health: 'up', name: 'A' },
    { health: 'up', name: 'B' },
  ];
  const steps = stepsOf(
    { candidates, isRepeatable: true, canStartOver: true, urgency: 'idle', timeouts },
    ['stalled'],
    3,
  );
  expect(steps.map(({ upstream, stallMs }) => `${upstream.name} ${stallMs}`)).toEqual([
    'A 20000',
    'B 40000',
    'A 80000',
  ]);
});
