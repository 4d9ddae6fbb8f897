// The clients of the soak. Each operation plans its own faults, and throws if it does not get what it should.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import type { IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { noise, open } from '../../src/demo/sandbox/client.ts';
import { KiB, MiB } from '../../src/shared/limits.ts';
import { answer, cutAfter, type Fault, loseReply, reset, stallAfter, trickleAfter } from '../lib/faults.ts';
import type { RunningProxy } from '../lib/programs.ts';
import { BrokenAtServer, type Listener, WrongBytes } from './excuses.ts';
import { within } from './hangs.ts';
import { below, pick, type Random, type Weighted } from './random.ts';
import { answering, describe, planSmallReply, type SmallReply } from './small-reply.ts';
import type { Tally } from './tally.ts';
import { BYTES_PER_SECOND, type Headers, JSON_503, type Weather } from './weather.ts';

const LAYERS = '/registry/sandbox/layers';
const LAYERS_AT_A_TIME = 4;
/** Every template has a layer of this size. */
const USUAL = 3 * MiB;
/** Large enough for several connections. */
const LARGE = 66 * MiB;
const SIZES: Weighted<number> = [
  [1 * KiB, 25],
  [70 * KiB, 25],
  [900 * KiB, 25],
  [10 * MiB, 5],
  [USUAL, 20],
];
const SMALL_REPLIES_IN_A_ROW = 10;
/** Longer than an outage and the retries after it, but shorter than the idle timeout, which would end a hang. */
const SMALL_REPLY_MS = 20_000;

type Send = (headers: Headers) => Promise<IncomingMessage>;

export class Operations {
  /** The id of each poll that the controller acted on. */
  readonly reservingPolls: unknown[] = [];
  /** The registries that have taken a part of each push. */
  readonly pushedTo = new Map<string, Set<string>>();
  readonly #layers = new Map<number, { bytes: Buffer; sha256: string }>();

  constructor(
    readonly weather: Weather,
    readonly proxy: RunningProxy,
    readonly tally: Tally,
  ) {
    weather.controller.inject(/^GET \/queue\/v1\/cmd/, ({ headers }, response) => {
      response.once('close', () => {
        if (response.statusCode === 200) this.reservingPolls.push(headers['x-soak']);
      });
      return 'continue';
    });
    for (const registry of weather.registries) {
      registry.inject(/^(PUT|POST) \/registry/, ({ headers }) => {
        const [pushId = ''] = String(headers['x-soak']).split('.');
        this.pushedTo.get(pushId)?.add(registry.url);
        return 'continue';
      });
    }
  }

  async seed(): Promise<void> {
    for (const size of [...SIZES.map(([size]) => size), LARGE]) {
      const bytes = Buffer.concat([...noise(`layer ${size}`, size)]);
      this.#layers.set(size, { bytes, sha256: createHash('sha256').update(bytes).digest('hex') });
      const otherNames = size === LARGE ? Object.keys(BYTES_PER_SECOND) : [];
      for (const { layers } of this.weather.registries) {
        const layer = await layers.put(`pull-${size}`, Readable.from([bytes]));
        for (const name of otherNames) layers.byName.set(name, layer);
      }
    }
  }

  /** A pull has to succeed, whatever happens to it. */
  async pull(id: string, random: Random): Promise<void> {
    await expectStatus(200, await open(`${this.proxy.url}/registry/vm`));
    const sizes = drawSizes(random);
    if (random() < 0.08) sizes.unshift(LARGE);
    await eachLayer(id, sizes, (layerId, size) => this.#pullLayer(layerId, size, random));
  }

  async push(id: string, random: Random): Promise<void> {
    this.pushedTo.set(id, new Set());
    const put = (requestId: string, path: string, bytes: Buffer, framing: OutgoingHttpHeaders) =>
      this.#write('registry', requestId, random() < 0.01 ? [reset] : [], (headers) =>
        open(this.proxy.url + path, { method: 'PUT', headers: { ...headers, ...framing }, body: [bytes] }),
      );
    const names = new Set<string>();
    await eachLayer(id, drawSizes(random), async (layerId, size) => {
      const framing = pick<OutgoingHttpHeaders>(random, [
        [{ 'Content-Length': size }, 6],
        [{ 'Content-Length': size, Expect: '100-continue' }, 2],
        [{ 'Transfer-Encoding': 'chunked' }, 2],
      ]);
      const { bytes, sha256 } = this.#layer(size);
      const receipt = await put(layerId, `${LAYERS}/push-${size}`, bytes, framing);
      if (!receipt.includes(sha256)) throw new WrongBytes(`the registry got other bytes: ${receipt}`);
      names.add(`push-${size}`);
    });
    const manifest = Buffer.from(JSON.stringify({ tag: id, layers: [...names] }));
    await put(id, '/registry/sandbox/templates/soak', manifest, { 'Content-Length': manifest.length });
    for (const { templates } of this.weather.registries) templates.clear();
  }

  /** The fault strikes after the controller has acted, which is when a repeat would do harm. */
  async task(id: string, random: Random): Promise<void> {
    const drawFaults = () => (random() < 0.05 ? [loseReply] : []);
    const queue = `${this.proxy.queue}/queue/v1`;
    const report = Buffer.from(JSON.stringify({ id }));
    this.weather.controller.enqueue();
    await this.#write('queue', id, drawFaults(), (headers) => open(`${queue}/cmd/task`, { headers }));
    await this.#write('queue', id, drawFaults(), (headers) =>
      open(`${queue}/controller/task`, {
        method: 'POST',
        headers: { ...headers, 'Content-Length': report.length },
        body: [report],
      }),
    );
  }

  async smallReplies(id: string, random: Random): Promise<void> {
    const listener = random() < 0.5 ? 'registry' : 'queue';
    for (let index = 0; index < SMALL_REPLIES_IN_A_ROW; index++) {
      const planned = planSmallReply(random);
      const what = `on the ${listener} listener, ${describe(planned)}`;
      const replyId = `${id}.${index}`;
      const ask = () => this.#expectSmallReply(listener, replyId, planned, what);
      const answered = listener === 'queue' ? this.weather.excuses.unlessOutage(listener, replyId, ask) : ask();
      await within(SMALL_REPLY_MS, what, answered);
      this.tally.add(`small replies on the ${listener} listener`);
    }
  }

  /** These two routes never work, and that must affect no other request. */
  async brokenRoute(_id: string, random: Random): Promise<void> {
    if (random() < 0.25) await expectStatus(503, await open(`${this.proxy.url}/registry/disk`));
    else await expectStatus(401, await open(`${this.proxy.url}/registry/closed`));
  }

  /** A large layer that meets no planned fault, and is slow enough to be pulled in pieces. */
  async slowPull(): Promise<void> {
    await this.#pullUntil('slow', LARGE);
  }

  /** A CI job is cancelled soon after its pull has begun. */
  async earlyCancel(_id: string, random: Random): Promise<void> {
    await this.#pullUntil('brisk', below(random, LARGE / 3));
  }

  /** A CI job is cancelled while its pull tries pieces, or after those have taken over. */
  async lateCancel(_id: string, random: Random): Promise<void> {
    await this.#pullUntil('slow', 5 * MiB + below(random, LARGE / 2));
  }

  async cancelledPush(_id: string, random: Random): Promise<void> {
    const { bytes } = this.#layer(USUAL);
    async function* body() {
      yield bytes.subarray(0, 1 + below(random, USUAL));
      await sleep(5);
      throw new Error('cancelled');
    }
    const sending = { method: 'PUT', headers: { 'Content-Length': 10 * MiB }, body: body() };
    // An outage may answer before the job is cancelled.
    const early = await open(`${this.proxy.url}${LAYERS}/cancelled`, sending).catch(() => undefined);
    early?.destroy();
  }

  /** Pulls the large layer, and hangs up once it has more than `mostBytes`. */
  async #pullUntil(name: keyof typeof BYTES_PER_SECOND, mostBytes: number): Promise<void> {
    const reply = await open(`${this.proxy.url}${LAYERS}/${name}`);
    if (reply.statusCode !== 200) await expectStatus(200, reply);
    for await (const received of this.#checked(reply, LARGE)) {
      if (received > mostBytes) return;
    }
  }

  async #pullLayer(id: string, size: number, random: Random): Promise<void> {
    const { target, hasRanges } = drawTarget(size, random);
    const isSlowClient = random() < 0.03;
    // Some faults have to reach the pieces. But without ranges, four breaks in a row may rightly end a pull.
    const faultCount = hasRanges ? below(random, 5) : pick(random, USUAL_FAULT_COUNTS);
    const faults = Array.from({ length: faultCount }, () => this.#drawFault(size, random));
    await this.weather.with(id, faults, async (headers) => {
      const reply = await open(`${this.proxy.url}${LAYERS}/${target}`, { headers });
      if (reply.statusCode !== 200) await expectStatus(200, reply);
      for await (const _ of this.#checked(reply, size)) {
        if (isSlowClient) await sleep(2);
      }
    });
  }

  /** Compares a download with its layer. After each chunk, it yields the number of bytes so far. */
  async *#checked(reply: IncomingMessage, size: number): AsyncGenerator<number> {
    const { bytes } = this.#layer(size);
    let received = 0;
    for await (const chunk of reply) {
      if (!chunk.equals(bytes.subarray(received, received + chunk.length)))
        throw new WrongBytes(`a layer of ${size} bytes differs after ${received}`);
      received += chunk.length;
      yield received;
    }
    if (received !== size) throw new WrongBytes(`a layer of ${size} bytes ended cleanly after ${received}`);
  }

  #drawFault(size: number, random: Random): Fault {
    const offset = below(random, size === LARGE ? 4 * MiB : size);
    const faults = {
      reset,
      cut: cutAfter(offset),
      stall: stallAfter(offset),
      trickle: trickleAfter(offset),
      502: answer(502),
      503: JSON_503,
      429: answer(429),
    };
    const kind = pick<keyof typeof faults>(random, [
      ['cut', 20],
      ['reset', 4],
      ['stall', 1],
      [size > MiB ? 'trickle' : 'stall', 1],
      [502, 2],
      [503, 2],
      [429, 2],
    ]);
    this.tally.add(`layers with a fault: ${kind}`);
    return faults[kind];
  }

  #layer(size: number): { bytes: Buffer; sha256: string } {
    return this.#layers.get(size) ?? assert.fail('not seeded');
  }

  #expectSmallReply(listener: Listener, id: string, planned: SmallReply, what: string): Promise<void> {
    const url = listener === 'queue' ? `${this.proxy.queue}/queue/v1/small` : `${this.proxy.url}/registry/small`;
    return this.weather.with(id, answering(planned), async (headers) => {
      const reply = await open(url, { headers });
      if (reply.statusCode !== planned.status) await expectStatus(planned.status, reply);
      const body = await buffer(reply);
      // An impostor's note has another type. It fails here, where an outage excuses it, and not below as wrong bytes.
      assert.equal(reply.headers['content-type'], planned.type, what);
      if (!body.equals(planned.body)) throw new WrongBytes(`${body.length} bytes and a clean end: ${what}`);
    });
  }

  /** Returns the reply's body. A write may fail if a fault was planned for it, or if its own server was down. */
  async #write(listener: Listener, id: string, faults: Fault[], send: Send): Promise<string> {
    const write = () => this.weather.with(id, faults, async (headers) => expectStatus(200, await send(headers)));
    if (faults.length === 0) return this.weather.excuses.unlessOutage(listener, id, write);
    return write().catch(() => Promise.reject(new BrokenAtServer()));
  }
}

const USUAL_FAULT_COUNTS: Weighted<number> = [
  [0, 80],
  [1, 15],
  [2, 5],
];

/** The sizes of a template's four to seven layers. */
function drawSizes(random: Random): number[] {
  const others = Array.from({ length: 3 + below(random, 4) }, () => pick(random, SIZES));
  return [USUAL, ...others];
}

/** The target tells the registry how to serve a layer. */
function drawTarget(size: number, random: Random): { target: string; hasRanges: boolean } {
  if (random() < 0.2) return { target: `pull-${size}?chunked`, hasRanges: false };
  if (size !== LARGE) return { target: `pull-${size}`, hasRanges: false };
  return { target: random() < 0.6 ? 'slow' : `pull-${size}?ranges`, hasRanges: true };
}

/** Moves a few layers at a time, and waits for all of them before it throws the gravest error. */
async function eachLayer(id: string, sizes: number[], move: (layerId: string, size: number) => Promise<void>) {
  const waiting = sizes.entries();
  const worker = async () => {
    for (const [index, size] of waiting) await move(`${id}.${index}`, size);
  };
  const outcomes = await Promise.allSettled(Array.from({ length: LAYERS_AT_A_TIME }, worker));
  const errors = outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? outcome.reason : []));
  if (errors.length > 0) throw errors.find((error) => !(error instanceof BrokenAtServer)) ?? errors[0];
}

async function expectStatus(status: number, reply: IncomingMessage): Promise<string> {
  const body = await text(reply);
  assert.equal(reply.statusCode, status, `${reply.statusCode} ${body.slice(0, 300)}`);
  return body;
}
