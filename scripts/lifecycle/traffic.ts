// What a node's tools do while the service is being changed.
import assert from 'node:assert/strict';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { call, noise, open, sha256 } from '../../src/demo/sandbox/client.ts';
import type { SandboxController } from '../../src/demo/sandbox/controller.ts';
import type { SandboxRegistry } from '../../src/demo/sandbox/registry.ts';
import { MiB } from '../../src/shared/limits.ts';

const LAYER_SIZES = [20 * MiB, 9 * MiB, 3 * MiB];

/** Puts a template into the registry. Returns a function that pulls it through the proxy, and checks it. */
export async function seedTemplate(registry: SandboxRegistry, proxyUrl: string): Promise<() => Promise<void>> {
  const hashes = new Map<string, string>();
  for (const size of LAYER_SIZES) {
    const name = `layer-${size}`;
    const layer = await registry.layers.put(name, Readable.from(noise(name, size)));
    hashes.set(name, layer.sha256);
  }
  return async () => {
    assert.equal((await call(`${proxyUrl}/registry/vm`)).status, 200);
    for (const [name, hash] of hashes) {
      const reply = await open(`${proxyUrl}/registry/sandbox/layers/${name}`, { agent: false });
      assert.equal(await sha256(reply), hash);
    }
  };
}

/** Two clients pull without a pause for as long as `work` takes. */
export async function underLoad(pull: () => Promise<void>, work: () => Promise<unknown>): Promise<string> {
  let pulls = 0;
  let isDone = false;
  const client = async () => {
    while (!isDone) {
      await pull();
      pulls++;
    }
  };
  const working = work().finally(() => {
    isDone = true;
  });
  await Promise.all([client(), client(), working]);
  return `beside ${pulls} pulls, none of which failed`;
}

/** Like a node's agent, it always has a long poll open, and sends heartbeats. */
export class Agent {
  #isStopped = false;
  #longestGapMs = 0;
  readonly #loops: Promise<void>[];

  constructor(
    readonly controller: SandboxController,
    queueUrl: string,
  ) {
    this.#loops = [
      this.#repeat(() => call(`${queueUrl}/queue/v1/cmd/task`)),
      this.#repeat(() => call(`${queueUrl}/queue/v1/controller/task`, 'POST', {})),
    ];
  }

  /** Returns the longest time for which its requests failed, in milliseconds. */
  async stop(): Promise<number> {
    this.#isStopped = true;
    // A task ends the open poll.
    this.controller.enqueue();
    await Promise.all(this.#loops);
    return Math.round(this.#longestGapMs);
  }

  async #repeat(request: () => ReturnType<typeof call>): Promise<void> {
    let failingSince: number | undefined;
    while (!this.#isStopped) {
      const sentAt = performance.now();
      const reply = await request().catch(() => undefined);
      if (failingSince !== undefined) this.#longestGapMs = Math.max(this.#longestGapMs, sentAt - failingSince);
      if (reply?.status === 200) failingSince = undefined;
      else failingSince ??= performance.now();
      await sleep(10);
    }
  }
}
