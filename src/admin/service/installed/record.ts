// `private/record.json`: what has worked on this node. Only commands write it, and the service reads only `digestKey`.
import { randomBytes } from 'node:crypto';
import { readDigestKey, readRecordFields } from '../../../shared/installation/in-force.ts';
import type { Layout } from '../../../shared/installation/layout.ts';
import { contents, entryAt, holds, rename, unlessDiskIsFull, writeExactly } from '../../../shared/os/files.ts';
import type { Server } from './servers.ts';

const MOST_LOGINS = 64;

const entryOf = ({ name, loginDigest }: Server) => `${name} ${loginDigest}`;
const listIn = (field: unknown): string[] => (Array.isArray(field) ? field : []);

export class NodeRecord {
  /** The key of the digests in health. */
  readonly digestKey: string;
  /** There was no usable record, so the key has just been made. */
  readonly isNew: boolean;
  /** The settings file with which the service was last confirmed. */
  confirmedSettings?: Buffer;
  /** The keys that `rotate` has replaced, and to which `config set` has not gone back. */
  replacedKeyIds: string[];
  readonly #path: string;
  /** Each server, with the digest of a login that has worked there. */
  #logins: string[];

  constructor(layout: Layout) {
    const { logins, confirmedSettings, replacedKeyIds } = readRecordFields(layout);
    const key = readDigestKey(layout);
    this.digestKey = key ?? randomBytes(32).toString('hex');
    this.isNew = key === undefined;
    this.replacedKeyIds = listIn(replacedKeyIds);
    this.#path = layout.record;
    this.#logins = listIn(logins);
    if (typeof confirmedSettings === 'string') this.confirmedSettings = Buffer.from(confirmedSettings, 'base64');
  }

  get text(): string {
    const { digestKey, replacedKeyIds } = this;
    const confirmedSettings = this.confirmedSettings?.toString('base64');
    return `${JSON.stringify({ digestKey, logins: this.#logins, replacedKeyIds, confirmedSettings }, null, 2)}\n`;
  }

  get hasNoLogins(): boolean {
    return this.#logins.length === 0;
  }

  hasWorked(server: Server): boolean {
    return this.#logins.includes(entryOf(server));
  }

  addLogins(proven: Server[]): void {
    this.#logins = [...new Set([...this.#logins, ...proven.map(entryOf)])].slice(-MOST_LOGINS);
  }

  setKeyIds(inUse: string[], replaced: string[] = []): void {
    this.replacedKeyIds = [...new Set([...this.replacedKeyIds, ...replaced])].filter((id) => !inUse.includes(id));
  }

  save(): void {
    if (!holds(this.#path, this.text)) unlessDiskIsFull(() => writeExactly(this.#path, contents(0o600, this.text)));
  }
}

/** Brings back an edit that was set aside while the service read the confirmed settings. A later edit stays instead. */
export function restoreEdit(layout: Layout, setAside: string): void {
  const confirmed = entryAt(setAside) && new NodeRecord(layout).confirmedSettings;
  if (confirmed && holds(layout.settings, confirmed)) rename(setAside, layout.settings);
}
