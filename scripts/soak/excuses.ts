// Which failures of the soak are an outage's doing, and not the proxy's.

import type { SandboxServer } from '../../src/demo/sandbox/server.ts';
import { messageOf } from '../../src/shared/failure.ts';

/** The texts of the impostors and of nginx, and the proxy's words for them. */
const FROM_A_GATEWAY = /<center>nginx|<html>|no route matched|not as a working Anka|answered HTTP/;

export class WrongBytes extends Error {}

/** A request that must not be repeated has met a fault or an outage. The proxy is right to fail it. */
export class BrokenAtServer extends Error {}

export type Listener = 'registry' | 'queue';

/** What has happened while a request was running. */
interface Watch {
  /** The registry that it has reached, or else the one that pushes were tied to when it began. */
  registry: SandboxServer;
  downAtStart: Set<SandboxServer>;
  wentDown: Set<SandboxServer>;
}

export class Excuses {
  readonly #controller: SandboxServer;
  readonly #down = new Set<SandboxServer>();
  /** By the X-Soak header of the request. */
  readonly #watches = new Map<string, Watch>();
  /** Pushes are tied to this one, so a write that has reached no registry was meant for it. */
  #lastWrittenTo: SandboxServer;

  /** Make it before any fault is injected, so that it sees every request. */
  constructor(registries: [SandboxServer, SandboxServer], controller: SandboxServer) {
    this.#controller = controller;
    this.#lastWrittenTo = registries[0];
    for (const registry of registries) {
      registry.inject(/^(PUT|POST) \/registry/, ({ headers }) => {
        const watch = this.#watches.get(String(headers['x-soak']));
        if (watch) watch.registry = registry;
        this.#lastWrittenTo = registry;
        return 'continue';
      });
    }
  }

  /** Counts the servers as down for as long as `outage` runs. */
  async during(servers: SandboxServer[], outage: () => Promise<void>): Promise<void> {
    for (const server of servers) {
      this.#down.add(server);
      for (const { wentDown } of this.#watches.values()) wentDown.add(server);
    }
    await outage();
    for (const server of servers) this.#down.delete(server);
  }

  /** Turns a failure into a BrokenAtServer if the request's own server was down. Nothing excuses wrong bytes. */
  async unlessOutage<T>(listener: Listener, id: string, request: () => Promise<T>): Promise<T> {
    const watch: Watch = { registry: this.#lastWrittenTo, downAtStart: new Set(this.#down), wentDown: new Set() };
    this.#watches.set(id, watch);
    try {
      return await request();
    } catch (error) {
      if (error instanceof WrongBytes) throw error;
      const server = listener === 'queue' ? this.#controller : watch.registry;
      // A push waits for an outage that began before it, unless a gateway takes it first. The queue does not wait.
      const hadNoWayToWait = listener === 'queue' || FROM_A_GATEWAY.test(messageOf(error));
      if (watch.wentDown.has(server) || (watch.downAtStart.has(server) && hadNoWayToWait)) throw new BrokenAtServer();
      throw error;
    } finally {
      this.#watches.delete(id);
    }
  }
}
