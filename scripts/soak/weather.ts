// The soak's servers, and all that goes wrong at them.
import { setTimeout as sleep } from 'node:timers/promises';
import { SandboxController } from '../../src/demo/sandbox/controller.ts';
import { STYLES, type Style } from '../../src/demo/sandbox/layers.ts';
import { SandboxRegistry } from '../../src/demo/sandbox/registry.ts';
import type { SandboxServer } from '../../src/demo/sandbox/server.ts';
import { MiB } from '../../src/shared/limits.ts';
import type { Identity } from '../lib/certificates.ts';
import { answer, type Fault, IMPOSTORS, limitRate } from '../lib/faults.ts';
import { Excuses } from './excuses.ts';
import { pick, type Random, type Weighted } from './random.ts';

export const JSON_503 = answer(503, '{"status":"FAIL"}', { 'Content-Type': 'application/json' });

/**
 * The layers of these names are served at this rate on each connection. On plain loopback, a pull would gain nothing by
 * more connections, and stay on one.
 */
export const BYTES_PER_SECOND = { slow: 4 * MiB, brisk: 32 * MiB };

/** The health check that an odd reply sets off has ended within this long, even on a busy machine. */
const LAST_CHECK_MS = 1000;

const STYLES_WITH_LENGTH: Weighted<Style> = [
  ['ranges', 3],
  ...STYLES.filter((style) => style !== 'chunked').map((style): [Style, number] => [style, 1]),
];

export class Weather {
  readonly registries: [SandboxRegistry, SandboxRegistry];
  readonly controller = new SandboxController();
  readonly servers: SandboxServer[];
  readonly excuses: Excuses;
  /** How often a server has crashed or been replaced. Either may cost the proxy its session there. */
  serverOutages = 0;
  /** By the X-Soak header of the request that they wait for. */
  readonly #faults = new Map<string, Iterator<Fault, undefined>>();
  readonly #impostors = new Map<SandboxServer, Fault>();

  /** With `tls`, the first registry speaks TLS. The other servers never do, so one run covers both. */
  constructor(tls?: Identity) {
    this.registries = [new SandboxRegistry(tls), new SandboxRegistry()];
    this.servers = [...this.registries, this.controller];
    this.excuses = new Excuses(this.registries, this.controller);
  }

  async start(random: Random): Promise<void> {
    for (const server of this.servers) {
      await server.start();
      server.inject(/./, (request, response) => {
        const impostor = this.#impostors.get(server);
        return impostor ? impostor(request, response) : 'continue';
      });
      server.inject(/hand$/, () => (random() < 0.3 ? sleep(300 * random(), 'continue') : 'continue'));
      server.inject(/layers\/slow$/, limitRate(BYTES_PER_SECOND.slow));
      server.inject(/layers\/brisk$/, limitRate(BYTES_PER_SECOND.brisk));
      server.inject(/./, (request, response) => {
        const fault = this.#faults.get(String(request.headers['x-soak']))?.next().value;
        return fault ? fault(request, response) : 'continue';
      });
    }
    for (const registry of this.registries) {
      registry.inject(/^GET \/registry\/disk/, JSON_503);
      registry.inject(/^GET \/registry\/closed/, answer(401));
      // Each reply has a style of its own, so a download may be continued in another.
      registry.inject(/layers/, ({ url = '' }) => {
        registry.layers.style = styleFor(url, random);
        return 'continue';
      });
    }
  }

  /** The faults meet the attempts of one request, in order. */
  async with<T>(id: string, faults: Iterable<Fault>, request: (headers: Headers) => Promise<T>): Promise<T> {
    this.#faults.set(id, faults[Symbol.iterator]());
    return request({ 'X-Soak': id }).finally(() => this.#faults.delete(id));
  }

  /** Runs one outage. Returns the names under which it is counted. */
  async strike(random: Random): Promise<string[]> {
    const [first, second] = this.registries;
    const { name, servers } = pick<{ name: string; servers: SandboxServer[] }>(random, [
      [{ name: 'the first registry', servers: [first] }, 4],
      [{ name: 'the second registry', servers: [second] }, 1],
      [{ name: 'both registries', servers: [first, second] }, 3],
      [{ name: 'the controller', servers: [this.controller] }, 2],
    ]);
    // The long ones outlast the grace that an idle node gets.
    const usualMs = random() < 0.5 ? 300 : 2500;
    const downMs = usualMs * (0.5 + random());
    const [cause, impostor] = pick<[string, Fault?]>(random, [
      [['crashes'], 7],
      ...Object.entries(IMPOSTORS).map((each): [[string, Fault], number] => [each, 1]),
    ]);

    this.serverOutages += servers.length;
    const outage = () => (impostor ? this.#replace(servers, impostor, downMs) : crash(servers, downMs));
    await this.excuses.during(servers, outage);
    return [`outages of ${name}`, `outages by ${cause}`];
  }

  async close(): Promise<void> {
    await Promise.all([...this.registries.map((registry) => registry.dispose()), this.controller.stop()]);
  }

  async #replace(servers: SandboxServer[], impostor: Fault, ms: number): Promise<void> {
    for (const server of servers) this.#impostors.set(server, impostor);
    await sleep(ms);
    // The manual states that an outage which no health check has seen can let one odd reply through.
    for (const server of servers) this.#impostors.set(server, forChecksOnly(impostor));
    await sleep(LAST_CHECK_MS);
    this.#impostors.clear();
  }
}

export type Headers = Record<string, string>;

/** Clients' requests get through, while the proxy's own still meet the impostor. */
function forChecksOnly(impostor: Fault): Fault {
  return (request, response) => {
    const isProxysOwn = request.headers['user-agent']?.startsWith('anka-auth-proxy/');
    return isProxysOwn ? impostor(request, response) : 'continue';
  };
}

async function crash(servers: SandboxServer[], ms: number): Promise<void> {
  await Promise.all(servers.map((server) => server.stop()));
  await sleep(ms);
  await Promise.all(servers.map((server) => server.start()));
}

function styleFor(url: string, random: Random): Style {
  if (url.endsWith('?chunked')) return 'chunked';
  // A parallel pull needs a validator that stays the same.
  if (/(\?ranges|\/slow|\/brisk)$/.test(url)) return 'ranges';
  return pick(random, STYLES_WITH_LENGTH);
}
