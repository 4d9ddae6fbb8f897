// A download that cannot be resumed by range is read again, and its bytes show whether it is the same file.
import { expect, test } from 'vitest';
import { cutAfter, stallAfter } from '../../../scripts/lib/faults.ts';
import * as statusCommand from '../../../src/admin/commands/status.ts';
import { KiB } from '../../../src/shared/limits.ts';
import { open, seedLayer, sha256 } from '../../support/http.js';
import { runHere } from '../../support/in-process.js';
import { forwardedTo, startPair, startTwo, until } from '../../support/world.js';

const printStatus = ({ ops }) => runHere(statusCommand, {}, { ANKA_PROXY_OPS_LISTEN: new URL(ops).port });

const PART = 80 * KiB;
const SIZE = 6 * PART;
const KINDS = ['ignores ranges', 'weak validator', 'changing validator', 'no validator', 'chunked'];

async function setUp(style) {
  const pair = await startPair();
  pair.registry.layers.style = style;
  const { path, hash } = await seedLayer(pair.registry, SIZE);
  return { ...pair, hash, pull: async () => sha256(await open(pair.url + path)) };
}

test.each(KINDS)('finishes a download (%s) that is cut, also while it catches up', async (style) => {
  const { registry, pull, hash } = await setUp(style);
  const cuts = [2 * PART + 7, PART, 4 * PART + 1];
  registry.inject(/layers/, (request, response) => cutAfter(cuts.shift())(request, response), 3);
  expect(await pull()).toBe(hash);
});

test.each(KINDS)('never splices another file (%s)', async (style) => {
  const { registry, pull } = await setUp(style);
  const replace = (response) => seedLayer(registry, SIZE, 'layer', 'other').then(() => response.destroy());
  registry.inject(/layers/, stallAfter(SIZE / 2, replace), 1);
  await expect(pull()).rejects.toThrow(/aborted/);
});

test.each([
  ['no validator', SIZE + 1],
  ['chunked', PART],
])('cuts a download (%s) that starts the same but is now %i bytes long', async (style, size) => {
  const { registry, pull } = await setUp(style);
  registry.inject(
    /layers/,
    stallAfter(SIZE / 2, (response) => seedLayer(registry, size).then(() => response.destroy())),
    1,
  );
  await expect(pull()).rejects.toThrow(/aborted/);
});

test('gives up after three re-reads that get no further', async () => {
  const { registry, pull } = await setUp('no validator');
  registry.inject(/layers/, cutAfter(PART));
  await expect(pull()).rejects.toThrow(/aborted/);
  expect(forwardedTo(registry)).toHaveLength(4);
});

test('shows the catching up', async () => {
  const { registry, proxy, pull, hash } = await setUp('chunked');
  let cutAgain;
  const faults = [
    cutAfter(4 * PART),
    stallAfter(PART, (response) => {
      cutAgain = () => response.destroy();
    }),
  ];
  registry.inject(/layers/, (request, response) => faults.shift()(request, response), 2);
  const pulled = pull();
  await until(() => proxy.sidecar.health().transfers[0]?.catchingUp?.bytes === PART);
  expect((await printStatus(proxy)).stdout).toMatch(/catching up: \d+% of/);
  cutAgain();
  expect(await pulled).toBe(hash);
});

test('goes on at another server of the list, without trusting the validator there', async () => {
  const { first, second, url } = await startTwo();
  const [{ path, hash }] = [await seedLayer(first, SIZE), await seedLayer(second, SIZE)];
  first.inject(
    /layers/,
    stallAfter(SIZE / 2, () => first.stop()),
  );
  expect(await sha256(await open(url + path))).toEqual(hash);
  expect(forwardedTo(second).map(({ headers }) => headers.range)).toEqual([undefined]);
});
