// All that goes wrong at the servers, and what the servers have seen.
import { setTimeout as sleep } from 'node:timers/promises';
import { SandboxController } from '../../src/sandbox/controller.ts';
import { STYLES } from '../../src/sandbox/layers.ts';
import { SandboxRegistry } from '../../src/sandbox/registry.ts';
import type { SandboxServer } from '../../src/sandbox/server.ts';
import { answer, type Fault, IMPOSTORS } from '../lib/faults.ts';

export type Random = () => number;

export function pick<const T>(random: Random, weighted: [T, number][]): T {
  let left = random() * weighted.reduce((sum, [, weight]) => sum + weight, 0);
  for (const [choice, weight] of weighted) {
    left -= weight;
    if (left < 0) return choice;
  }
  throw new Error('there is nothing to pick from');
}

export const JSON_503 = answer(503, '{"status":"FAIL"}', { 'Content-Type': 'application/json' });

export class Weather {
  readonly registries = [new SandboxRegistry(), new SandboxRegistry()] as const;
  readonly controller = new SandboxController();
  readonly servers: SandboxServer[] = [...this.registries, this.controller];
  /** Times that a server has lost its sessions. */
  losses = 0;
  /** Goes up when an outage begins, and again when it ends. */
  outageEdges = 0;
  /** By the X-Soak header of the request that they wait for. */
  readonly #faults = new Map<string, Fault[]>();
  readonly #impostors = new Map<SandboxServer, Fault | undefined>();

  async start(random: Random): Promise<void> {
    for (const server of this.servers) {
      await server.start();
      server.inject(/./, (...call) => (this.#impostors.get(server) ?? (() => 'continue'))(...call));
      server.inject(/hand$/, () => (random() < 0.3 ? sleep(300 * random(), 'continue') : 'continue'));
      server.inject(/./, (request, response) => {
        const fault = this.#faults.get(String(request.headers['x-soak']))?.shift();
        return fault ? fault(request, response) : 'continue';
      });
    }
    for (const registry of this.registries) {
      registry.inject(/^GET \/registry\/disk/, JSON_503);
      registry.inject(/^GET \/registry\/closed/, answer(401));
      // A style for each reply, so that a download may be continued in another.
      registry.inject(/layers/, () => {
        registry.layers.style = pick(random, [
          ['ranges', 3],
          ...STYLES.filter((style) => style !== 'chunked').map((style): [typeof style, number] => [style, 1]),
        ]);
        return 'continue';
      });
      // Most large layers keep their validator, so that a parallel pull gets going.
      registry.inject(/layers.*\?ranges/, () => {
        registry.layers.style = 'ranges';
        return 'continue';
      });
      registry.inject(/layers.*\?chunked/, () => {
        registry.layers.style = 'chunked';
        return 'continue';
      });
    }
  }

  /** The faults meet the attempts of one request, in order. */
  async with<T>(id: string, faults: Fault[], request: (headers: Record<string, string>) => Promise<T>): Promise<T> {
    this.#faults.set(id, faults);
    return request({ 'X-Soak': id }).finally(() => this.#faults.delete(id));
  }

  async strike(random: Random): Promise<string[]> {
    const [first, second] = this.registries;
    const [name, servers] = pick<[string, SandboxServer[]]>(random, [
      [['the first registry', [first]], 4],
      [['the second registry', [second]], 1],
      [['both registries', [first, second]], 3],
      [['the controller', [this.controller]], 1],
    ]);
    // Many are longer than the grace that an idle node gets.
    const downMs =
      pick(random, [
        [300, 1],
        [2500, 1],
      ]) *
      (0.5 + random());
    const [kind, impostor] = pick<[string, Fault?]>(random, [
      [['crashes'], 7],
      ...Object.entries(IMPOSTORS).map((each): [[string, Fault], number] => [each, 1]),
    ]);
    this.losses += servers.length;
    this.outageEdges++;
    for (const server of servers) this.#impostors.set(server, impostor);
    if (!impostor) await Promise.all(servers.map((server) => server.stop()));
    await sleep(downMs);
    if (!impostor) await Promise.all(servers.map((server) => server.start()));
    this.#impostors.clear();
    this.outageEdges++;
    return [`outages of ${name}`, `outages by ${kind}`];
  }

  async close(): Promise<void> {
    await Promise.all([...this.registries.map((registry) => registry.dispose()), this.controller.stop()]);
  }
}
