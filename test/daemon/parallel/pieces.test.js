// What a pull in pieces does, on a fake clock.
import { expect, onTestFinished, test, vi } from 'vitest';
import { Download } from '../../../src/daemon/bodies/download.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { statusOf } from '../../support/http.js';
import {
  failHealthCheck,
  fileOf,
  hashOf,
  scaled,
  simulatePull,
  USUAL,
  VERY_SLOW,
} from '../../support/simulated-pull.js';

test('pieces make a pull faster where each connection is limited', async () => {
  const bytes = fileOf(scaled(512 * MiB));
  const { hash, ms, line } = await simulatePull({ bytes, behaviours: [{ rates: [USUAL] }], streams: 8 });
  expect(hash).toBe(hashOf(bytes));
  expect(ms).toBeLessThan(16_000 / 3);
  expect(line.connections).toBe(8);
  expect(line.oneConnectionBecause).toBeUndefined();
});

test.each([96, 256])('a very slow connection does not hold up a pull of %i MiB', async (size) => {
  const bytes = fileOf(scaled(size * MiB));
  const rates = [USUAL, USUAL, VERY_SLOW, ...Array(20).fill(USUAL)];
  const { hash, ms, line } = await simulatePull({ bytes, behaviours: [{ rates }], streams: 4 });
  expect(hash).toBe(hashOf(bytes));
  expect(ms).toBeLessThanOrEqual((1000 * size) / 32);
  expect(line.oneConnectionBecause).toBeUndefined();
});

test('pieces that are no faster are not thrown away', async () => {
  const bytes = fileOf(scaled(256 * MiB));
  const behaviours = [{ rates: [USUAL], linkRate: USUAL }];
  const { hash, line, files } = await simulatePull({ bytes, behaviours, streams: 7 });
  expect(hash).toBe(hashOf(bytes));
  expect(line).toMatchObject({ connections: 7, oneConnectionBecause: 'no faster' });
  expect(files[0].sentBytes).toBeLessThan(1.02 * bytes.length);
});

test.each([
  [300, 8],
  [500, 1],
])('a pull that gets %i MiB a second on one connection uses %i', async (rate, connections) => {
  const bytes = fileOf(scaled(1024 * MiB));
  const { hash, line } = await simulatePull({ bytes, behaviours: [{ rates: [scaled(rate * MiB)] }], streams: 8 });
  expect(hash).toBe(hashOf(bytes));
  expect(line.connections).toBe(connections);
});

test("what has piled up during a client's pause does not count as the rate of one connection", async () => {
  // The kernel's buffers swallow a file of this scale, so a real client could not hold it back.
  const isHeldBack = vi.spyOn(Download.prototype, 'isHeldBack', 'get').mockReturnValue(true);
  onTestFinished(() => isHeldBack.mockRestore());
  const bytes = fileOf(scaled(512 * MiB));
  const events = { 1000: () => isHeldBack.mockReturnValue(false), 1100: ({ files }) => files[0].tick(1500) };
  const { hash, line } = await simulatePull({ bytes, behaviours: [{ rates: [USUAL] }], streams: 4, events });
  expect(hash).toBe(hashOf(bytes));
  expect(line.connections).toBe(4);
  expect(line.oneConnectionBecause).toBeUndefined();
});

test('connections that have slowed down are replaced', async () => {
  const bytes = fileOf(scaled(384 * MiB));
  const behaviours = [{ rates: [scaled(8 * MiB)] }];
  const events = { 4000: ({ files }) => files[0].wearOut(0.5) };
  // A connection's age is by the real clock.
  const limits = { wornOutMs: 0 };
  const { hash, ms } = await simulatePull({ bytes, behaviours, streams: 4, events, limits });
  expect(hash).toBe(hashOf(bytes));
  // Four new connections need 12 s for the whole file, and the slowed ones 24 s.
  expect(ms).toBeLessThan(18_000);
});

test.each([1500, 3000])('pieces stay with their registry when it fails a health check after %i ms', async (ms) => {
  const bytes = fileOf(scaled(256 * MiB));
  const behaviours = [{ rates: [USUAL] }, { rates: [USUAL] }];
  const { hash, files } = await simulatePull({ bytes, behaviours, streams: 2, events: { [ms]: failHealthCheck } });
  expect(hash).toBe(hashOf(bytes));
  expect(files[1].asked).toEqual([]);
});

test('a pull goes back to one connection at its own registry, even if that fails its health check', async () => {
  const bytes = fileOf(scaled(96 * MiB));
  const behaviours = [{ rates: [scaled(4 * MiB)] }, { rates: [USUAL] }];
  const events = { 2000: failHealthCheck, 2500: ({ files }) => [...files[0].replies].at(-1).response.destroy() };
  const { hash } = await simulatePull({ bytes, behaviours, streams: 4, events });
  expect(hash).toBe(hashOf(bytes));
});

test('a very slow connection on the way back is replaced', async () => {
  const bytes = fileOf(scaled(64 * MiB));
  const behaviours = [{ rates: [scaled(8 * MiB), scaled(8 * MiB), VERY_SLOW, scaled(8 * MiB)], rangeDelayMs: 700 }];
  const { hash, ms } = await simulatePull({ bytes, behaviours, streams: 4 });
  expect(hash).toBe(hashOf(bytes));
  expect(ms).toBeLessThanOrEqual(1.25 * 8000 + 6000);
});

test('pieces of one registry do not continue a reply that has moved to another', async () => {
  const bytes = fileOf(scaled(256 * MiB));
  // Its start is the same, so the ordinary reply can be resumed there.
  const holds = Buffer.concat([bytes.subarray(0, scaled(40 * MiB)), fileOf(scaled(216 * MiB), 'another end')]);
  // The reply moves while the first pieces are on their way.
  const behaviours = [
    { rates: [USUAL], rangeDelayMs: 700 },
    { rates: [scaled(100 * MiB)], holds },
  ];
  const moveOrdinaryReply = ({ files: [first] }) => {
    const [ordinary] = first.replies;
    first.refuseNext();
    ordinary.response.destroy();
  };
  const { hash } = await simulatePull({ bytes, behaviours, streams: 8, events: { 900: moveOrdinaryReply } });
  expect(hash).toBe(hashOf(holds));
});

test.each([20_000, 45_000])('on a slow link, little is lost when pieces fail after %i ms', async (failAtMs) => {
  const bytes = fileOf(scaled(64 * MiB));
  const behaviours = [{ rates: [scaled(MiB)], linkRate: scaled(1.3 * MiB) }];
  const cutOne = ({ files }) => [...files[0].replies].at(-1).response.destroy();
  const { hash, ms } = await simulatePull({ bytes, behaviours, streams: 16, events: { [failAtMs]: cutOne } });
  expect(hash).toBe(hashOf(bytes));
  expect(ms).toBeLessThanOrEqual(1.25 * 64_000);
});

test('a pull fills the gap before its pieces although its share of the memory has shrunk', async () => {
  const bytes = fileOf(scaled(512 * MiB));
  const slowDown = ({ files }) => Object.assign([...files[0].replies][0], { rate: USUAL / 4 });
  const join = ({ proxy }) => proxy.sidecar.router.readAhead.join();
  // The ordinary reply slows down while the first pieces are on their way, so it stops short of them.
  const events = { 700: slowDown, 750: join, 800: join };
  const behaviours = [{ rates: [USUAL], rangeDelayMs: 300 }];
  const beforeEnd = ({ proxy }) => [1, 2].map(() => proxy.sidecar.router.readAhead.leave());
  const { ms, files } = await simulatePull({ bytes, behaviours, streams: 8, events: { ...events, 2000: beforeEnd } });
  // Only the probe and the last piece reach the end of the file, so the pull never went back.
  expect(files[0].asked.filter((range) => range?.endsWith(`-${bytes.length - 1}`))).toHaveLength(2);
  expect(ms).toBeLessThan(16_000 / 2);
});

test('trouble at another registry leaves a pull its connections', async () => {
  const bytes = fileOf(scaled(256 * MiB));
  const events = {
    2500: ({ registries }) => registries[1].stop(),
    3000: ({ proxy }) => statusOf(`${proxy.registry}/log`, { method: 'POST', body: 'a line' }).catch(() => {}),
  };
  const behaviours = [{ rates: [USUAL] }, { rates: [USUAL] }];
  const { line, ms } = await simulatePull({ bytes, behaviours, streams: 2, events });
  expect(ms).toBeGreaterThan(4000);
  expect(line.oneConnectionBecause).toBeUndefined();
});

test.each([
  ['an open range', 'strong', { Range: 'bytes=1000-' }],
  ['a suffix range', 'date', { Range: `bytes=-${scaled(192 * MiB) - 1000}` }],
  ['a range with a condition', 'strong', { Range: 'bytes=1000-', 'If-Range': '"v1"' }],
])('%s finishes when a backend with its own validator (%s) takes over', async (_, validator, headers) => {
  const bytes = fileOf(scaled(192 * MiB));
  const behaviours = [{ rates: [USUAL], validator, successor: { afterRequests: 24 } }];
  const { hash, line, files } = await simulatePull({ bytes, behaviours, streams: 8, client: { headers } });
  expect(hash).toBe(hashOf(bytes.subarray(1000)));
  expect(files[0].asked.at(-1)).toBe(`bytes=1000-${bytes.length - 1}`);
  expect(line).toMatchObject({ oneConnectionBecause: 'no ranges', resumableBy: 'reading again' });
});

test('a very slow connection is replaced while the file is read again', async () => {
  const bytes = fileOf(scaled(128 * MiB));
  const behaviours = [{ rates: [USUAL], successor: { afterRequests: 14 } }];
  let isFirstAgain = true;
  const gateway = ({ headers }, _response, { files: [file] }) => {
    const isAgain = file.asked.length > 14 && headers.range?.endsWith(`-${bytes.length - 1}`);
    file.behaviour.rates = [isAgain && isFirstAgain ? VERY_SLOW : USUAL];
    if (isAgain) isFirstAgain = false;
    return 'continue';
  };
  const { hash, ms } = await simulatePull({ bytes, behaviours, streams: 2, gateway });
  expect(isFirstAgain).toBe(false);
  expect(hash).toBe(hashOf(bytes));
  expect(ms).toBeLessThan(10_000);
});

test('two versions of a file are never mixed, even by a server that ignores If-Range', async () => {
  const bytes = fileOf(scaled(256 * MiB));
  const successor = { afterRequests: 24, holds: fileOf(bytes.length, 'another file') };
  const gateway = ({ headers }) => delete headers['if-range'] && 'continue';
  const { end } = await simulatePull({ bytes, behaviours: [{ rates: [USUAL], successor }], streams: 8, gateway });
  expect(end).toBe('failed');
});

test.each([
  ['no validator', { validator: 'weak' }, {}],
  ['no ranges', { longestRange: 0 }, {}],
  ['no ranges', { longestRange: scaled(8 * MiB) }, {}],
  ['no ranges', { validator: 'changing' }, {}],
  ['own credential', {}, { hasOwnCredential: true }],
  ['no faster', { linkRate: USUAL }, {}],
  ['refused', { mostConnections: 3 }, {}],
])('the log gives "%s" for %j and the client %j', async (reason, behaviour, client) => {
  const bytes = fileOf(scaled(128 * MiB));
  const behaviours = [{ rates: [USUAL], ...behaviour }];
  const { hash, line, files } = await simulatePull({ bytes, behaviours, client, streams: 8 });
  expect(hash).toBe(hashOf(bytes));
  expect(line.oneConnectionBecause).toBe(reason);
  // The file was never read again.
  expect(files[0].asked.filter((range) => !range)).toHaveLength(1);
});

test.each([
  ['without streams', 128, 1],
  ['for a small file', 63, 8],
])('a download is one request, and the log gives no reason, %s', async (_, size, streams) => {
  const bytes = fileOf(scaled(size * MiB));
  const { line, files } = await simulatePull({ bytes, behaviours: [{ rates: [USUAL] }], streams });
  expect(files[0].asked).toEqual([undefined]);
  expect(line.oneConnectionBecause).toBeUndefined();
});
