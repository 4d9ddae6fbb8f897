import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { formatDuration } from '../units.ts';
import { deadline } from './deadline.ts';

/**
 * Looks names up with the system's resolver. A Mac takes 5 s for each look-up of a `.local` name, so only the first is
 * waited for in full. Callers share a running look-up, because each one holds a thread that the log also needs.
 */
export class Resolver {
  readonly #running = new Map<string, Promise<string[]>>();
  readonly #known = new Map<string, string[]>();

  /** Resolves with the addresses, in the order in which to try them. */
  addressesOf(host: string): Promise<string[]> {
    const { dnsMs, slowDnsMs } = LIMITS;
    const found = this.#running.get(host) ?? this.#lookUp(host);
    const known = this.#known.get(host);
    if (known) return Promise.race([found, sleep(slowDnsMs, known, { ref: false })]);
    return new Promise((resolve, reject) => {
      const problem = `the name ${host} was not resolved within ${formatDuration(dnsMs)}`;
      const cancel = deadline(dnsMs, () => reject(new Failure('unreachable', problem, "check this machine's DNS")));
      found.finally(cancel).then(resolve, reject);
    });
  }

  #lookUp(host: string): Promise<string[]> {
    const found = lookup(host, { all: true })
      .then((entries) => {
        const addresses = alternateFamilies(entries);
        this.#known.set(host, addresses);
        return addresses;
      })
      .finally(() => this.#running.delete(host));
    this.#running.set(host, found);
    return found;
  }
}

/** Orders IPv6 and IPv4 addresses in turns, so that a family that does not work delays the other only once. */
function alternateFamilies(found: LookupAddress[]): string[] {
  const turnOf = (entry: LookupAddress) => found.filter(({ family }) => family === entry.family).indexOf(entry);
  return found.toSorted((a, b) => turnOf(a) - turnOf(b)).map(({ address }) => address);
}
