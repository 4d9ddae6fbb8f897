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

async function findOwners(connections: Ends[]): Promise<(number | undefined)[]> {
  const callerPorts = new Set(connections.map(({ remotePort }) => remotePort));
  const names = connections.map((ends) => nameOf(otherEnd(ends)));
  const owners = new Map<string, number | undefined>();
  for (const table of TABLES) {
    await readTable(
      table,
      (localPort) => callerPorts.has(localPort),
      (row) => {
        const name = nameOf(row);
        const isDisputed = owners.has(name) && owners.get(name) !== row.uid;
        owners.set(name, isDisputed ? undefined : row.uid);
      },
    );
    if (names.every((name) => owners.has(name))) break;
  }
  return names.map((name) => owners.get(name));
}

/** The accounts that are connected to a port of this machine. */
export async function uidsConnectedTo(port: number): Promise<Set<number>> {
  const uids = new Set<number>();
  for (const table of TABLES) {
    await readTable(
      table,
      (_, remotePort) => remotePort === port,
      ({ uid, localAddress, remoteAddress }) => {
        if (localAddress === remoteAddress) uids.add(uid);
      },
    );
  }
  return uids;
}

async function readTable(
  { program, args, reader }: Table,
  isWanted: PortFilter,
  onRow: (row: SocketRow) => void,
): Promise<void> {
  const options = { env: {}, timeout: LIMITS.lookUpMs, killSignal: 'SIGKILL' } as const;
  const child = spawnConfined((identity) =>
    spawn(program, args, { ...options, ...identity, stdio: ['ignore', 'pipe', 'ignore'] }),
  );
  await once(child, 'spawn');
  const read = reader(isWanted);
  for await (const chunk of child.stdout) read(chunk).forEach(onRow);
  if (child.killed) throw new Error(`the table of sockets was not read within ${formatDuration(LIMITS.lookUpMs)}`);
}

function otherEnd({ localAddress, localPort, remoteAddress, remotePort }: Ends): Ends {
  return { localAddress: remoteAddress, localPort: remotePort, remoteAddress: localAddress, remotePort: localPort };
}

function nameOf({ localAddress = '', localPort, remoteAddress = '', remotePort }: Ends): string {
  return `${unmapped(localAddress)} ${localPort} ${unmapped(remoteAddress)} ${remotePort}`;
}
