import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { LIMITS } from '../limits.ts';
import { unmapped } from '../net/addresses.ts';
import { spawnConfined } from '../os/rights.ts';
import { formatDuration } from '../units.ts';
import { linuxTableReader, macTableReader, type PortFilter, type SocketRow, type TableReader } from './socket-table.ts';

interface Table {
  program: string;
  args: string[];
  reader(isWanted: PortFilter): TableReader;
}

/** Linux gives its table a page at a time. Read from here, each page would wait for a turn of the event loop, so `cat` reads it. */
const LINUX_TABLES: Table[] = [
  { program: '/bin/cat', args: ['/proc/net/tcp'], reader: linuxTableReader },
  { program: '/bin/cat', args: ['/proc/net/tcp6'], reader: linuxTableReader },
];
const MAC_TABLES: Table[] = [
  { program: '/usr/sbin/sysctl', args: ['-b', 'net.inet.tcp.pcblist_n'], reader: macTableReader },
];
const TABLES = process.platform === 'darwin' ? MAC_TABLES : LINUX_TABLES;

/** Our end of a connection. */
export type Ends = Pick<Socket, 'localAddress' | 'localPort' | 'remoteAddress' | 'remotePort'>;

/** Finds which account made the other end of a connection. One look-up runs at a time, for all who asked before it began. */
export class SocketOwners {
  #latest: Promise<unknown> = Promise.resolve();
  #next?: { connections: Ends[]; owners: Promise<(number | undefined)[]> };

  /** Undefined if the table does not show it. Rejects if the table cannot be read. */
  async ownerOf({ localAddress, localPort, remoteAddress, remotePort }: Ends): Promise<number | undefined> {
    this.#next ??= this.#scheduleLookUp();
    const { connections, owners } = this.#next;
    const index = connections.push({ localAddress, localPort, remoteAddress, remotePort }) - 1;
    return (await owners)[index];
  }

  #scheduleLookUp() {
    const connections: Ends[] = [];
    const owners = this.#latest.then(() => {
      this.#next = undefined;
      return findOwners(connections);
    });
    this.#latest = owners.catch(() => {});
    return { connections, owners };
  }
}

/** No two live sockets have the same four ends, so the reading stops as soon as each has been seen. */
async function findOwners(connections: Ends[]): Promise<(number | undefined)[]> {
  const callerPorts = new Set(connections.map(({ remotePort }) => remotePort));
  const names = connections.map((ends) => nameOf(otherEnd(ends)));
  const missing = new Set(names);
  const owners = new Map<string, number>();
  for await (const rows of readTables((localPort) => callerPorts.has(localPort))) {
    for (const row of rows) {
      const name = nameOf(row);
      if (missing.delete(name)) owners.set(name, row.uid);
    }
    if (missing.size === 0) break;
  }
  return names.map((name) => owners.get(name));
}

/** The accounts that are connected to a port of this machine. */
export async function uidsConnectedTo(port: number): Promise<Set<number>> {
  const uids = new Set<number>();
  for await (const rows of readTables((_, remotePort) => remotePort === port)) {
    for (const { uid, localAddress, remoteAddress } of rows) {
      if (localAddress === remoteAddress) uids.add(uid);
    }
  }
  return uids;
}

/** Gives the wanted rows of each chunk that the programs print. */
async function* readTables(isWanted: PortFilter): AsyncGenerator<SocketRow[]> {
  const options = { env: {}, timeout: LIMITS.lookUpMs, killSignal: 'SIGKILL' } as const;
  for (const { program, args, reader } of TABLES) {
    const child = spawnConfined((identity) =>
      spawn(program, args, { ...options, ...identity, stdio: ['ignore', 'pipe', 'ignore'] }),
    );
    await once(child, 'spawn');
    const read = reader(isWanted);
    for await (const chunk of child.stdout) yield read(chunk);
    if (child.killed) throw new Error(`the table of sockets was not read within ${formatDuration(LIMITS.lookUpMs)}`);
  }
}

function otherEnd({ localAddress, localPort, remoteAddress, remotePort }: Ends): Ends {
  return { localAddress: remoteAddress, localPort: remotePort, remoteAddress: localAddress, remotePort: localPort };
}

function nameOf({ localAddress = '', localPort, remoteAddress = '', remotePort }: Ends): string {
  return `${unmapped(localAddress)} ${localPort} ${unmapped(remoteAddress)} ${remotePort}`;
}
