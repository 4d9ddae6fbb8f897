// `private/record.json`: what has worked on this node. Only commands write it, and the service reads only `digestKey`.
import { randomBytes } from 'node:crypto';
import { readDigestKey, readRecordFields } from '../../shared/installation/in-force.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { contents, holds, unlessDiskIsFull, writeExactly } from '../../shared/os/files.ts';

/** Earlier logins are kept, so that going back to an earlier key or server succeeds even during an outage. */
const MOST_LOGINS = 64;

/** A server, and a login at it. */
interface Server {
  name: string;
  loginDigest: string;
}

const entryOf = ({ name, loginDigest }: Server) => `${name} ${loginDigest}`;

export class NodeRecord {
  /** The key of the digests in health. */
  readonly digestKey: string;
  /** There was no usable record, so the key has just been made. */
  readonly isNew: boolean;
  /** The settings file with which the service was last confirmed. */
  confirmedSettings?: Buffer;
  readonly #path: string;
  /** Each server, with the digest of a login that has worked there. */
  #logins: string[];

  constructor(layout: Layout) {
    const { logins, confirmedSettings } = readRecordFields(layout);
    const key = readDigestKey(layout);
    this.digestKey = key ?? randomBytes(32).toString('hex');
    this.isNew = key === undefined;
    this.#path = layout.record;
    this.#logins = Array.isArray(logins) ? logins : [];
    if (typeof confirmedSettings === 'string') this.confirmedSettings = Buffer.from(confirmedSettings, 'base64');
  }

  get text(): string {
    const confirmedSettings = this.confirmedSettings?.toString('base64');
    return `${JSON.stringify({ digestKey: this.digestKey, logins: this.#logins, confirmedSettings }, null, 2)}\n`;
  }

  hasWorked(server: Server): boolean {
    return this.#logins.includes(entryOf(server));
  }

  save(proven: Server[]): void {
    const entries = proven.map(entryOf);
    this.#logins = [...this.#logins.filter((entry) => !entries.includes(entry)), ...entries].slice(-MOST_LOGINS);
    if (!holds(this.#path, this.text)) unlessDiskIsFull(() => writeExactly(this.#path, contents(0o600, this.text)));
  }
}
