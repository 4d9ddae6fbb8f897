// Whether the lists of accounts will work on this machine.

import { once } from 'node:events';
import net, { type AddressInfo, type LookupFunction } from 'node:net';
import { release } from 'node:os';
import { messageOf } from '../failure.ts';
import { findAccount, groupExists, identityOf } from '../os/accounts.ts';
import { asRoot } from '../os/rights.ts';
import { Problem } from '../problem.ts';
import { ACCOUNTS_SETTING, type Settings } from '../settings/settings.ts';
import type { Grant } from '../settings/values.ts';
import { shellWord } from '../text.ts';
import { allows, commonAccess, type GuardedListener, grantsOf, isEveryone, namesAccount } from './grants.ts';
import { SocketOwners } from './socket-owners.ts';

/** From macOS 27, an account other than root sees only its own sockets. */
const FIRST_DARWIN_THAT_HIDES_SOCKETS = 26;

const OPEN_TO_ALL = { registry: '*:push', queue: '*' };

/** The names in the stated lists that match no caller. */
export async function findUnknownNames(settings: Settings): Promise<Problem[]> {
  const problems: Problem[] = [];
  for (const listener of ['registry', 'queue'] as const) {
    const setting = ACCOUNTS_SETTING[listener];
    if (!settings.values[setting]) continue;
    for (const grant of settings.grants[listener].filter((grant) => !isEveryone(grant))) {
      const problem = grant.isGroup ? await checkGroupName(grant.name) : await checkAccountName(grant.name);
      if (problem) problems.push(problem.about(`${setting}:`));
    }
  }
  return problems;
}

/**
 * Proves the look-up with a real connection, and says whom a service would shut out for want of it. The table is read
 * with the rights that this process has, so call it while confined to the service's account.
 */
export async function checkLookUp(settings: Settings, serviceUid: number): Promise<Problem[]> {
  const service = await identityOf(serviceUid);
  const fault = await tryLookUp().then(() => undefined, messageOf);
  const isHidden = serviceUid !== 0 && hidesSockets();
  if (!fault && !isHidden) return [];

  // Where the table is hidden, the service still sees its own account's sockets.
  const canBeFound = (grant: Grant) => isHidden && namesAccount(grant, service);
  const blind = guardedListeners(settings).filter((listener) => {
    const grants = grantsOf(listener, settings, service);
    return grants.some((grant) => !allows(commonAccess(grants), grant.access) && !canBeFound(grant));
  });
  if (blind.length === 0) return [];

  const why = isHidden ? "this macOS shows other accounts' sockets only to root" : fault;
  const names = blind.map((listener) => ACCOUNTS_SETTING[listener]).join(' and ');
  const opening = blind.map((listener) => shellWord(`${ACCOUNTS_SETTING[listener]}=${OPEN_TO_ALL[listener]}`));
  const asRootInstead =
    serviceUid === 0 ? '' : 'run the service as root (`sudo anka-auth-proxy install --run-as root`), or ';
  const problem = `callers cannot be identified (${why}), so the proxy would refuse those whom ${names} allow`;
  return [new Problem('no-look-up', problem, `${asRootInstead}admit every local account with ${opening.join(' ')}`)];
}

function guardedListeners({ listen }: Settings): GuardedListener[] {
  return (['registry', 'queue'] as const).filter((listener) => listen[listener]);
}

function hidesSockets(): boolean {
  return process.platform === 'darwin' && Number.parseInt(release(), 10) >= FIRST_DARWIN_THAT_HIDES_SOCKETS;
}

/** Connects to a port of our own, and throws unless the look-up names the account that made the connection. */
async function tryLookUp(): Promise<void> {
  const server = net.createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  // Node makes the socket in this callback. Under sudo it is then root's, as the agent's is.
  const lookup: LookupFunction = (_host, _options, done) => asRoot(() => done(null, '127.0.0.1', 4));
  const { port } = server.address() as AddressInfo;
  const client = net.connect({ host: 'localhost', port, lookup, autoSelectFamily: false });
  try {
    await once(client, 'connect');
    const ends = {
      localAddress: '127.0.0.1',
      localPort: port,
      remoteAddress: '127.0.0.1',
      remotePort: client.localPort,
    };
    const uid = await new SocketOwners().ownerOf(ends);
    if (uid === undefined) throw new Error('the table of sockets does not show a test connection');
    if (uid !== process.getuid?.())
      throw new Error(`the table of sockets gives a test connection the wrong uid, ${uid}`);
  } finally {
    client.destroy();
    server.close();
  }
}

async function checkGroupName(name: string): Promise<Problem | undefined> {
  // The default list names `admin`, which only macOS is sure to have, and operators extend that list.
  if (name === 'admin' || (await groupExists(name))) return undefined;
  return new Problem('unknown-name', `there is no group named ${name}`, 'create it, or correct the name');
}

async function checkAccountName(name: string): Promise<Problem | undefined> {
  const account = await findAccount(name).catch(() => undefined);
  if (!account) {
    // A process can run under a uid that has no account.
    if (/^\d+$/.test(name)) return undefined;
    return new Problem('unknown-name', `there is no account named ${name}`, 'create it, or correct the name');
  }
  if (account.name === name || String(account.uid) === name) return undefined;
  return new Problem('alias', `${name} is an alias, which matches no caller`, `write ${account.name}`);
}
