import fc from 'fast-check';
import { expect, test } from 'vitest';
import { afterAttempt, afterPause, NO_ATTEMPTS, OUTCOME_KINDS } from '../../../src/daemon/forward/history.ts';
import { nextStep } from '../../../src/daemon/forward/next-step.ts';

const NOT_ACTED_ON = ['unsent', 'credential refused', 'session lost', 'unauthorized'];
const timeouts = { stallMs: 20_000, outageMs: 300_000, graceMs: 1500, settlingMs: 10_000 };

const situations = fc
  .record({
    candidates: fc.array(fc.record({ health: fc.constantFrom('up', 'unknown', 'down') }), {
      minLength: 1,
      maxLength: 3,
    }),
    urgency: fc.constantFrom('idle', 'under way', 'resuming'),
    isRepeatable: fc.boolean(),
    canStartOver: fc.boolean(),
    hasHome: fc.boolean(),
    beganAt: fc.integer({ min: -1_000_000, max: 0 }),
  })
  .map((drawn) => ({
    ...drawn,
    home: drawn.hasHome && drawn.urgency === 'resuming' ? drawn.candidates[0] : undefined,
    timeouts,
  }));

const outcomeRuns = fc.array(
  fc.record({
    kind: fc.constantFrom(...OUTCOME_KINDS),
    hasProgressed: fc.boolean(),
    isReread: fc.boolean(),
    retryAfterMs: fc.option(fc.integer({ min: 1, max: 600_000 }), { nil: undefined, freq: 2 }),
  }),
  { minLength: 1, maxLength: 5 },
);

/** Makes a drawn outcome one that an attempt can have after this step. */
function possible(outcome, step, isProgressAllowed) {
  const kind = outcome.kind === 'range ignored' && !step.mayAskForRest ? 'changed' : outcome.kind;
  const hasProgressed = isProgressAllowed && outcome.hasProgressed && ['broken', 'stalled'].includes(kind);
  return { ...outcome, kind, hasProgressed, retryAfterMs: hasProgressed ? undefined : outcome.retryAfterMs };
}

/**
 * The steps of a request whose attempts end in these outcomes, round and round. Only a stall takes time. A file has an
 * end, so only the first ten attempts can make progress.
 */
function stepsOf(situation, outcomes, most = 20_000) {
  const steps = [];
  let history = NO_ATTEMPTS;
  let now = 0;
  let sent = 0;
  while (steps.at(-1)?.is !== 'give up' && steps.length < most) {
    const step = nextStep(situation, history, now);
    steps.push({ ...step, now, history });
    if (step.is === 'send') {
      const outcome = possible(outcomes[sent % outcomes.length], step, sent++ < 10);
      if (outcome.kind === 'stalled') now += step.stallMs;
      history = afterAttempt(history, { ...outcome, upstream: step.upstream }, now);
    } else if (step.is === 'wait') {
      now += step.ms;
      history = afterPause(history, step.isOutage, now);
    }
  }
  return steps;
}

function holdsForAll(usualRuns, check) {
  const numRuns = usualRuns + 50 * Number(process.env.RUNS ?? 0);
  fc.assert(fc.property(situations, outcomeRuns, check), { seed: Number(process.env.SEED ?? 9), numRuns });
}

test('what an upstream may have acted on is sent again only if it is a whole read', () => {
  holdsForAll(1000, (situation, outcomes) => {
    const mayGoOn = ({ kind }) => situation.canStartOver && (situation.isRepeatable || NOT_ACTED_ON.includes(kind));
    const final = stepsOf(situation, outcomes, 20).filter(({ history }) => history.last && !mayGoOn(history.last));
    expect(final.filter((step) => step.is !== 'give up')).toEqual([]);
  });
});

test('every request is sent at least once, and never pauses past its wait after its last progress', () => {
  holdsForAll(300, (situation, outcomes) => {
    const steps = stepsOf(situation, outcomes, 300);
    const waitMs = situation.urgency === 'idle' ? timeouts.graceMs : timeouts.outageMs;
    const overdue = steps.filter(
      ({ is, now, ms, history }) => is === 'wait' && now + ms > history.since + waitMs + 500,
    );
    expect(steps[0].is).toBe('send');
    expect(overdue).toEqual([]);
  });
});

test('a request that never stalls gives up in the end', () => {
  holdsForAll(300, (situation, outcomes) => {
    // The idle timeout, and not this function, ends a request that keeps stalling.
    fc.pre(outcomes.every(({ kind }) => kind !== 'stalled'));
    expect(stepsOf(situation, outcomes).at(-1).is).toBe('give up');
  });
});

test('after an error or a break, no upstream is asked before its Retry-After', () => {
  const TRIED_AGAIN_AT_ONCE = ['stale', 'stalled', 'session lost', 'unauthorized', 'range ignored'];
  holdsForAll(1000, (situation, outcomes) => {
    const sends = stepsOf(situation, outcomes, 30).filter(
      ({ is, history }) => is === 'send' && !TRIED_AGAIN_AT_ONCE.includes(history.last?.kind),
    );
    expect(sends.filter(({ upstream, now, history }) => now < history.notBefore.get(upstream))).toEqual([]);
  });
});

const [A, B] = ['A', 'B'].map((name) => ({ health: 'up', name }));
const READ = { candidates: [A, B], isRepeatable: true, canStartOver: true, urgency: 'idle', beganAt: 0, timeouts };

test('after a stall the next attempt prefers another upstream, and gets twice as long', () => {
  const steps = stepsOf(READ, [{ kind: 'stalled' }], 3);
  expect(steps.map(({ upstream, stallMs }) => `${upstream.name} ${stallMs}`)).toEqual([
    'A 20000',
    'B 40000',
    'A 80000',
  ]);
});

test.each([
  ['for at least 2 s', 0, undefined, 2000],
  ['for as long as it has taken', 40_000, undefined, 40_000],
  ['for at most half of the outage wait', 3_600_000, undefined, 150_000],
  ['unless that asks for a longer pause', 40_000, 50_000, 0],
])('a large download stays with its upstream %s', (_, takenMs, retryAfterMs, movesAtMs) => {
  const situation = { ...READ, urgency: 'resuming', home: A, beganAt: -takenMs };
  const move = stepsOf(situation, [{ kind: 'error', retryAfterMs }]).find(({ upstream }) => upstream === B);
  expect(move.now).toBeGreaterThanOrEqual(movesAtMs);
  expect(move.now).toBeLessThanOrEqual(movesAtMs + 500);
});
