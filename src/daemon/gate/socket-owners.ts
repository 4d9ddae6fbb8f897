import { readFile } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { LIMITS } from '../../shared/limits.ts';
import { hostAndPort, unmapped } from '../../shared/net/addresses.ts';
import { parseId } from '../../shared/os/accounts.ts';
import { runTool } from '../../shared/os/tools.ts';

interface Holder {
  pid: number;
  uid: number;
}

interface Question {
  /** The caller's end, as lsof names it. */
  name: string;
  port: number;
  callerPort: number;
  resolve(uid: number | undefined): void;
  reject(error: unknown): void;
}

/**
 * Finds who holds the other end of a connection from this machine. One `lsof` runs at a time, and answers for every connection
 * that arrived before it began.
 */
export class SocketOwners {
  #waiting: Question[] = [];
  #isRunning = false;

  /** Gives a uid only if exactly one account holds the caller's end. */
  ownerOf({
    remoteAddress = '',
    remotePort = 0,
    localAddress = '',
    localPort = 0,
  }: Socket): Promise<number | undefined> {
    const end = (host: string, port: number) => hostAndPort({ host: unmapped(host), port });
    const name = `${end(remoteAddress, remotePort)}->${end(localAddress, localPort)}`;
    return new Promise((resolve, reject) => {
      this.#waiting.push({ name, port: localPort, callerPort: remotePort, resolve, reject });
      if (!this.#isRunning) void this.#answerAll();
    });
  }

  async #answerAll(): Promise<void> {
    this.#isRunning = true;
    while (this.#waiting.length > 0) {
      const questions = this.#waiting.splice(0);
      await this.#answer(questions).catch((error: unknown) => {
        for (const { reject } of questions) reject(error);
      });
    }
    this.#isRunning = false;
  }

  async #answer(questions: Question[]): Promise<void> {
    const ports = [...new Set(questions.map(({ port }) => port))].join(',');
    // No names for hosts or ports, no warnings, and none of the calls that can hang on a network disk.
    const listing = await runTool('lsof', ['-nPbw', '-Fpun', `-iTCP:${ports}`], LIMITS.lookUpMs);
    const holders = parseHolders(listing.output);
    const holdersOf = ({ name }: Question) => holders.get(name) ?? [];
    const [realUids, creators] = await Promise.all([realUidsOf(questions.flatMap(holdersOf)), socketCreators()]);
    for (const question of questions) {
      const uid = soleAccount(holdersOf(question), realUids);
      const isCreator = creators?.has(`${question.callerPort} ${question.port} ${uid}`) ?? true;
      question.resolve(isCreator ? uid : undefined);
    }
  }
}

/** The one uid that all holders have, both as their effective and as their real one. */
function soleAccount(holders: Holder[], realUids: Map<number, number>): number | undefined {
  // A process that `ps` no longer finds has ended, and holds nothing.
  const live = holders.filter(({ pid }) => realUids.has(pid));
  // lsof gives the effective uid, which a caller could borrow by handing its socket to a setuid program.
  const uids = [...new Set(live.flatMap(({ pid, uid }) => [uid, realUids.get(pid)]))];
  return uids.length === 1 ? uids[0] : undefined;
}

/** By process id. */
async function realUidsOf(holders: Holder[]): Promise<Map<number, number>> {
  if (holders.length === 0) return new Map();
  const pids = [...new Set(holders.map(({ pid }) => pid))].join(',');
  const { output } = await runTool('ps', ['-o', 'pid=', '-o', 'ruid=', '-p', pids], LIMITS.lookUpMs);
  return new Map([...output.matchAll(/(\d+) +(-?\d+)/g)].map(([, pid, uid]) => [Number(pid), parseId(uid)]));
}

/** Each line of `lsof -F` is one field: `p` begins a process, `u` is its user, and `n` names one of its sockets. */
function parseHolders(output: string): Map<string, Holder[]> {
  const holders = new Map<string, Holder[]>();
  let holder = { pid: 0, uid: Number.NaN };
  for (const line of output.split('\n')) {
    const value = line.slice(1);
    if (line[0] === 'p') holder = { pid: Number(value), uid: Number.NaN };
    else if (line[0] === 'u') holder.uid = parseId(value);
    else if (line[0] === 'n') {
      // An IPv6 socket shows an IPv4 address in brackets.
      const name = value.replace(/\[::(?:ffff:)?(\d+\.[\d.]+)\]/g, '$1');
      holders.set(name, [...(holders.get(name) ?? []), holder]);
    }
  }
  return holders;
}

/**
 * Lists each established socket as "own port, peer's port, the uid that made it". This shows the true caller even when
 * a setuid program has changed its real uid too. Only Linux has this list.
 */
async function socketCreators(): Promise<Set<string> | undefined> {
  const read = (name: string) => readFile(`/proc/net/${name}`, 'utf8').catch(() => '');
  const [ipv4, ipv6] = await Promise.all([read('tcp'), read('tcp6')]);
  if (!ipv4) return undefined;
  const rows = [...(ipv4 + ipv6).matchAll(/^ *\d+: \w+:(\w+) \w+:(\w+) 01(?: +\S+){3} +(\d+)/gm)];
  const port = (hex = '') => Number.parseInt(hex, 16);
  return new Set(rows.map(([, own, peer, uid]) => `${port(own)} ${port(peer)} ${uid}`));
}
