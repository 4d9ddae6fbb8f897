import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import type { Socket, TcpNetConnectOpts } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Failure } from '../failure.ts';
import { LIMITS, SECOND } from '../limits.ts';
import { formatDuration } from '../units.ts';
import { addressOf } from './addresses.ts';
import { deadline } from './deadline.ts';
import { CHECK_ROUTE, explain } from './explain.ts';

/** Node gives an address up when it tries the next, so each gets the time to send a lost first packet again. */
const ADDRESS_MS = 1500;
/** Node gives up after ten lost probes in ten seconds, so they are as rare as the cloud's NAT gateways allow. */
const KEEP_ALIVE_MS = 200 * SECOND;

/** Makes TCP connections to one host. Node tries its addresses, and the one that worked last comes first. */
export class Dialer {
  readonly #name: string;
  readonly #target: { host: string; port: number };
  #lookingUp?: Promise<LookupAddress[]>;
  #known?: LookupAddress[];
  #lastWorking?: string;

  constructor(url: URL, name: string) {
    this.#target = addressOf(url);
    this.#name = name;
  }

  /** `open` passes its options to `net.connect` or `tls.connect`. Resolves once the TCP connection is made. */
  async dial<T extends { socket: Socket }>(open: (options: TcpNetConnectOpts) => T): Promise<T> {
    try {
      const found = await this.#resolve();
      const addresses = [...found.filter(({ address }) => address === this.#lastWorking), ...found];
      const opened = open({
        ...this.#target,
        autoSelectFamily: true,
        autoSelectFamilyAttemptTimeout: ADDRESS_MS,
        lookup: (_host, _options, done) => process.nextTick(done, null, addresses),
      });
      await this.#connected(opened.socket, LIMITS.connectMs + (found.length - 1) * ADDRESS_MS);
      this.#lastWorking = opened.socket.remoteAddress;
      opened.socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS);
      return opened;
    } catch (error) {
      throw explain(error, this.#name, 'connect');
    }
  }

  #connected(socket: Socket, ms: number): Promise<unknown> {
    const problem = `${this.#name} did not accept a connection within ${formatDuration(ms)}`;
    const cancel = deadline(ms, () => socket.destroy(new Failure('unreachable', problem, CHECK_ROUTE)));
    return once(socket, 'connect').finally(cancel);
  }

  /**
   * Known addresses are used if the look-up fails or is slow: a Mac takes 5 s for each look-up of a `.local` name.
   * Callers share a running look-up, because each one holds a thread that the log also needs.
   */
  #resolve(): Promise<LookupAddress[]> {
    const { host } = this.#target;
    const known = this.#known;
    this.#lookingUp ??= this.#lookUp(host);
    const found = this.#lookingUp;
    if (known) return Promise.race([found.catch(() => known), sleep(LIMITS.slowDnsMs, known, { ref: false })]);
    return new Promise((resolve, reject) => {
      const problem = `the name ${host} was not resolved within ${formatDuration(LIMITS.dnsMs)}`;
      const expire = () => reject(new Failure('unreachable', problem, "check this machine's DNS"));
      found.finally(deadline(LIMITS.dnsMs, expire)).then(resolve, reject);
    });
  }

  async #lookUp(host: string): Promise<LookupAddress[]> {
    this.#known = await lookup(host, { all: true }).finally(() => {
      this.#lookingUp = undefined;
    });
    return this.#known;
  }
}
