// The clients of the soak. Each operation plans its own fault, and says what it saw.
import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer, json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { KiB, MiB } from '../../src/limits.ts';
import { noise, open } from '../../src/sandbox/client.ts';
import { cutAfter, reset, stallAfter } from '../../src/sandbox/faults.ts';

const LAYERS = '/registry/sandbox/layers';

/** With their weights. The largest takes the fast path. */
const SIZES = [
  [1 * KiB, 35],
  [70 * KiB, 35],
  [900 * KiB, 18],
  [3 * MiB, 8],
  [10 * MiB, 4],
];

export function pick(random, weighted) {
  let left = random() * weighted.reduce((sum, [, weight]) => sum + weight, 0);
  for (const [choice, weight] of weighted) {
    left -= weight;
    if (left < 0) return choice;
  }
}

export class Operations {
  /** Faults that wait for a request, by the id in its X-Soak header. */
  #faults = new Map();
  #layers = new Map();
  /** The id of each poll that the controller acted on. */
  reservingPolls = [];

  constructor({ registry, controller, proxy }) {
    Object.assign(this, { registry, controller, proxy });
    controller.inject(/^GET \/queue/, ({ headers }, response) => {
      response.once('close', () => response.statusCode === 200 && this.reservingPolls.push(headers['x-soak']));
      return 'continue';
    });
    for (const server of [registry, controller]) {
      server.inject(/./, (request, response) => {
        const fault = this.#faults.get(request.headers['x-soak']);
        this.#faults.delete(request.headers['x-soak']);
        return fault ? fault(request, response) : 'continue';
      });
    }
  }

  async seed() {
    for (const [size] of SIZES) {
      const bytes = Buffer.concat([...noise(`layer ${size}`, size)]);
      this.#layers.set(size, { bytes, sha256: createHash('sha256').update(bytes).digest('hex') });
      await this.registry.layers.put(`pull-${size}`, Readable.from([bytes]));
    }
  }

  /** Whatever happens to a pull can be hidden. */
  async pull(id, random) {
    const size = pick(random, SIZES);
    const start = random() < 0.2 ? Math.floor(random() * size) : 0;
    const expected = this.#layers.get(size).bytes.subarray(start);
    const at = Math.floor(random() * expected.length);
    const trouble = pick(random, [
      ['none', 80],
      ['reset', 3],
      ['cut', 7],
      ['stall', 1],
      ['slow reader', 5],
      ['abort', 4],
    ]);
    const fault = { reset, cut: cutAfter(at), stall: stallAfter(at) }[trouble];

    return this.#attempt(id, trouble, fault, async (headers) => {
      const reply = await open(`${this.proxy.url}${LAYERS}/pull-${size}`, {
        headers: { ...headers, ...(start && { Range: `bytes=${start}-` }) },
      });
      if (reply.statusCode >= 300) return failureOf(reply);
      let offset = 0;
      for await (const chunk of reply) {
        if (!chunk.equals(expected.subarray(offset, offset + chunk.length))) return 'wrong bytes';
        offset += chunk.length;
        if (trouble === 'abort' && offset > at) return 'aborted';
        if (trouble === 'slow reader') await sleep(2);
      }
      return offset === expected.length ? 'ok' : 'wrong bytes';
    });
  }

  async push(id, random) {
    const size = pick(random, SIZES);
    const { bytes, sha256 } = this.#layers.get(size);
    const trouble = pick(random, [
      ['none', 92],
      ['broken write', 4],
      ['abort', 4],
    ]);
    const framing = pick(random, [
      [{ 'Content-Length': size }, 6],
      [{ 'Content-Length': size, Expect: '100-continue' }, 2],
      [{}, 2],
    ]);
    async function* body() {
      yield bytes.subarray(0, size / 2);
      if (trouble === 'abort') await sleep(2).then(() => Promise.reject(new Error('abort')));
      yield bytes.subarray(size / 2);
    }

    return this.#attempt(id, trouble, trouble === 'broken write' && reset, async (headers) => {
      const reply = await open(`${this.proxy.url}${LAYERS}/push-${size}`, {
        method: 'PUT',
        headers: { ...headers, ...framing },
        body: body(),
      });
      if (reply.statusCode !== 200) return failureOf(reply);
      return (await json(reply)).body.sha256 === sha256 ? 'ok' : 'wrong bytes';
    });
  }

  async poll(id, random) {
    this.controller.enqueue();
    return this.#queueCall(id, random, 'cmd/task', {});
  }

  async report(id, random) {
    return this.#queueCall(id, random, 'controller/task', {
      method: 'POST',
      body: [Buffer.from(JSON.stringify({ id }))],
    });
  }

  /** The fault strikes after the controller has acted, which is when a repeat would do harm. */
  #queueCall(id, random, route, options) {
    const trouble = pick(random, [
      ['none', 95],
      ['broken write', 5],
    ]);
    const loseReply = (_, response) => Object.assign(response, { end: () => response.destroy() }) && 'continue';
    return this.#attempt(id, trouble, trouble === 'broken write' && loseReply, async (headers) => {
      const length = options.body && { 'Content-Length': options.body[0].length };
      const reply = await open(`${this.proxy.queue}/queue/v1/${route}`, {
        ...options,
        headers: { ...headers, ...length },
      });
      if (reply.statusCode !== 200) return failureOf(reply);
      return (await json(reply)).status === 'OK' ? 'ok' : 'wrong bytes';
    });
  }

  async #attempt(id, trouble, fault, run) {
    if (fault) this.#faults.set(id, fault);
    const outcome = await run({ 'X-Soak': id }).catch((error) =>
      error.message === 'abort' ? 'aborted' : `failed: ${error.message}`,
    );
    this.#faults.delete(id);
    return { trouble, outcome };
  }
}

async function failureOf(reply) {
  const text = String(await buffer(reply))
    .trim()
    .slice(0, 200);
  return reply.statusCode === 401 ? '401' : `failed: ${reply.statusCode} ${text}`;
}
