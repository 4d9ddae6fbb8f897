// The clients of the soak. Each operation plans its own faults, and throws if it does not get what it should.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { KiB, MiB } from '../../src/limits.ts';
import { noise, open } from '../../src/sandbox/client.ts';
import { answer, cutAfter, type Fault, reset, stallAfter, trickleAfter } from '../lib/faults.ts';
import type { RunningProxy } from '../lib/programs.ts';
import { JSON_503, pick, type Random, type Weather } from './weather.ts';

const LAYERS = '/registry/sandbox/layers';
const AT_A_TIME = 4;
/** With their weights. Every template has the last as well. */
const SIZES: [number, number][] = [
  [1 * KiB, 25],
  [70 * KiB, 25],
  [900 * KiB, 25],
  [10 * MiB, 5],
  [3 * MiB, 20],
];

/** One pull in twenty also has a layer that is large enough for several connections. */
const LARGE = 66 * MiB;

export class WrongBytes extends Error {}

/** A write that the server may have acted on, which the proxy must not hide. */
export class BrokenWrite extends Error {}

export class Operations {
  /** The id of each poll that the controller acted on. */
  readonly reservingPolls: unknown[] = [];
  /** The registries that have taken a part of each push. */
  readonly pushedTo = new Map<string, Set<string>>();
  readonly #layers = new Map<number, { bytes: Buffer; sha256: string }>();

  constructor(
    readonly weather: Weather,
    readonly proxy: RunningProxy,
    readonly count: (what: string) => void,
  ) {
    weather.controller.inject(/^GET \/queue/, ({ headers }, response) => {
      response.once('close', () => response.statusCode === 200 && this.reservingPolls.push(headers['x-soak']));
      return 'continue';
    });
    for (const registry of weather.registries) {
      registry.inject(/^(PUT|POST) \/registry/, ({ headers }) => {
        this.pushedTo.get(Number.parseInt(String(headers['x-soak']), 10).toString())?.add(registry.url);
        return 'continue';
      });
    }
  }

  async seed(): Promise<void> {
    for (const size of [...SIZES.map(([size]) => size), LARGE]) {
      const bytes = Buffer.concat([...noise(`layer ${size}`, size)]);
      this.#layers.set(size, { bytes, sha256: createHash('sha256').update(bytes).digest('hex') });
      for (const { layers } of this.weather.registries) await layers.put(`pull-${size}`, Readable.from([bytes]));
    }
  }

  /** Whatever happens to a pull can be hidden. */
  async pull(id: string, random: Random): Promise<void> {
    await expectStatus(200, await open(`${this.proxy.url}/registry/vm`));
    const more = random() < 0.05 ? [LARGE] : [];
    if (more.length > 0) this.count('parallel pulls');
    await this.#eachLayer(id, random, more, async (layerId, size) => {
      const { bytes } = this.#layer(size);
      const plan = () => {
        const at = Math.floor(random() * (size === LARGE ? 4 * MiB : size));
        const faults = {
          reset,
          cut: cutAfter(at),
          stall: stallAfter(at),
          trickle: trickleAfter(at),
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
        this.count(`layers with a fault: ${kind}`);
        return faults[kind];
      };
      const [isSlow, query] = [random() < 0.03, random() < 0.2 ? '?chunked' : size === LARGE ? '?ranges' : ''];
      const few = pick(random, [
        [0, 80],
        [1, 15],
        [2, 5],
      ]);
      // More have to reach the pieces. Without ranges, four breaks in a row may end a pull: see "Resuming" in the manual.
      const faults = Array.from({ length: query === '?ranges' ? 4 : few }, plan);
      await this.weather.with(layerId, faults, async (headers) => {
        const reply = await open(`${this.proxy.url}${LAYERS}/pull-${size}${query}`, { headers });
        if (reply.statusCode !== 200) await expectStatus(200, reply);
        let offset = 0;
        for await (const chunk of reply) {
          if (!chunk.equals(bytes.subarray(offset, offset + chunk.length))) throw new WrongBytes();
          offset += chunk.length;
          if (isSlow) await sleep(2);
        }
        if (offset !== size) throw new WrongBytes();
      });
    });
  }

  async push(id: string, random: Random): Promise<void> {
    this.pushedTo.set(id, new Set());
    const put = (requestId: string, path: string, bytes: Buffer, framing: object) =>
      this.#write(requestId, random() < 0.01 ? [reset] : [], (headers) =>
        open(this.proxy.url + path, { method: 'PUT', headers: { ...headers, ...framing }, body: [bytes] }),
      );
    const names = new Set<string>();
    await this.#eachLayer(id, random, [], async (layerId, size) => {
      const length = { 'Content-Length': size };
      const framing = pick<object>(random, [
        [length, 6],
        [{ ...length, Expect: '100-continue' }, 2],
        [{}, 2],
      ]);
      const { bytes, sha256 } = this.#layer(size);
      if (!(await put(layerId, `${LAYERS}/push-${size}`, bytes, framing)).includes(sha256)) throw new WrongBytes();
      names.add(`push-${size}`);
    });
    const manifest = Buffer.from(JSON.stringify({ tag: id, layers: [...names] }));
    await put(id, '/registry/sandbox/templates/soak', manifest, { 'Content-Length': manifest.length });
    for (const { templates } of this.weather.registries) templates.clear();
  }

  /** The fault strikes after the controller has acted, which is when a repeat would do harm. */
  async task(id: string, random: Random): Promise<void> {
    const loseReply: Fault = (_, response) => Object.assign(response, { end: () => response.destroy() }) && 'continue';
    const faults = () => (random() < 0.05 ? [loseReply] : []);
    const [queue, report] = [`${this.proxy.queue}/queue/v1`, Buffer.from(JSON.stringify({ id }))];
    this.weather.controller.enqueue();
    await this.#write(id, faults(), (headers) => open(`${queue}/cmd/task`, { headers }));
    await this.#write(id, faults(), (headers) =>
      open(`${queue}/controller/task`, {
        method: 'POST',
        headers: { ...headers, 'Content-Length': report.length },
        body: [report],
      }),
    );
  }

  /** These two routes never work, and that must stay their own affair. */
  async 'broken route'(_id: string, random: Random): Promise<void> {
    const [path, status] = pick(random, [
      [['disk', 503], 1],
      [['closed', 401], 3],
    ]);
    await expectStatus(status, await open(`${this.proxy.url}/registry/${path}`));
  }

  /** A CI job that is cancelled in the middle of a layer. */
  async cancelled(_id: string, random: Random): Promise<void> {
    const url = `${this.proxy.url}${LAYERS}/pull-${10 * MiB}`;
    const { bytes } = this.#layer(3 * MiB);
    async function* half() {
      yield bytes;
      await sleep(5).then(() => Promise.reject(new Error('cancelled')));
    }
    const sending = random() < 0.5 ? {} : { method: 'PUT', headers: { 'Content-Length': 10 * MiB }, body: half() };
    await open(url, sending).then(
      (reply) => reply.destroy(),
      () => {},
    );
  }

  #layer(size: number): { bytes: Buffer; sha256: string } {
    return this.#layers.get(size) ?? assert.fail('not seeded');
  }

  async #eachLayer(
    id: string,
    random: Random,
    more: number[],
    move: (layerId: string, size: number) => Promise<void>,
  ): Promise<void> {
    const sizes = [
      3 * MiB,
      ...more,
      ...Array.from({ length: 3 + Math.floor(4 * random()) }, () => pick(random, SIZES)),
    ];
    const worker = async () => {
      for (let size = sizes.shift(); size; size = sizes.shift()) await move(`${id}.${sizes.length}`, size);
    };
    const outcomes = await Promise.allSettled(Array.from({ length: AT_A_TIME }, worker));
    const errors = outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? outcome.reason : []));
    if (errors.length > 0) throw errors.find((error) => !(error instanceof BrokenWrite)) ?? errors[0];
  }

  /** A failure is the proxy's unless a fault was planned, or an outage has met the request. */
  async #write(
    id: string,
    faults: Fault[],
    send: (headers: Record<string, string>) => Promise<IncomingMessage>,
  ): Promise<string> {
    const [isDoomed, edges] = [faults.length > 0, this.weather.outageEdges];
    const isQueue = !id.includes('.') && !this.pushedTo.has(id);
    return this.weather
      .with(id, faults, async (headers) => expectStatus(200, await send(headers)))
      .catch((error: Error) => {
        const hasBegun = this.weather.outageEdges > edges + (edges % 2);
        // A push waits for an outage that has begun before it, unless a gateway takes it first. The queue does not wait.
        const cannotWait =
          isQueue || /<center>nginx|<html>|no route matched|not as a working Anka|answered HTTP/.test(error.message);
        throw isDoomed || hasBegun || (cannotWait && edges % 2 === 1) ? new BrokenWrite() : error;
      });
  }
}

async function expectStatus(status: number, reply: IncomingMessage): Promise<string> {
  const body = await text(reply);
  assert.equal(reply.statusCode, status, `${reply.statusCode} ${body.slice(0, 300)}`);
  return body;
}
