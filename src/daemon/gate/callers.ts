import type { Socket } from 'node:net';
import { SocketOwners } from '../../shared/access/socket-owners.ts';
import { messageOf } from '../../shared/failure.ts';
import { SECOND } from '../../shared/limits.ts';
import { isOwnAddress, unmapped } from '../../shared/net/addresses.ts';
import { type Identity, identityOf } from '../../shared/os/accounts.ts';

/** How long a change to an account's groups may go unnoticed by new connections. */
const GROUPS_MS = 10 * SECOND;

type Machine = { kind: 'machine'; address: string };
type Unknown = { kind: 'unknown'; why: string };

/** Where a connection comes from. */
export type Origin = { kind: 'local'; uid: number } | Machine | Unknown;
export type Caller = ({ kind: 'account' } & Identity) | Machine | Unknown;

const NOT_LISTED: Unknown = { kind: 'unknown', why: 'the table of sockets does not show it' };

/** Tells who is at the other end of a connection. */
export class Callers {
  readonly #owners = new SocketOwners();
  readonly #identities = new Map<number, Promise<Identity>>();

  /** Never rejects. */
  async originOf(socket: Socket): Promise<Origin> {
    try {
      const address = unmapped(socket.remoteAddress ?? 'localhost');
      if (!(await isOwnAddress(address))) return { kind: 'machine', address };
      let uid = await this.#owners.ownerOf(socket);
      // A table that changes while it is read can leave a row out.
      if (uid === undefined && !socket.destroyed) uid = await this.#owners.ownerOf(socket);
      return uid === undefined ? NOT_LISTED : { kind: 'local', uid };
    } catch (error) {
      return { kind: 'unknown', why: messageOf(error) };
    }
  }

  /** Sure enough to grant access by. Never rejects. */
  async identify(socket: Socket): Promise<Caller> {
    const origin = await this.originOf(socket);
    // After a reset, another account may have connected from the same port, and the table would show that one.
    if (!(await isStillConnected(socket))) return NOT_LISTED;
    if (origin.kind !== 'local') return origin;
    try {
      return { kind: 'account', ...(await this.#identityOf(origin.uid)) };
    } catch (error) {
      return { kind: 'unknown', why: messageOf(error) };
    }
  }

  #identityOf(uid: number): Promise<Identity> {
    let identity = this.#identities.get(uid);
    if (!identity) {
      identity = identityOf(uid);
      this.#identities.set(uid, identity);
      const forget = () => this.#identities.delete(uid);
      identity.then(() => setTimeout(forget, GROUPS_MS).unref(), forget);
    }
    return identity;
  }
}

/** Writing nothing sends nothing, but fails if the connection has been reset. */
function isStillConnected(socket: Socket): Promise<boolean> {
  return new Promise((resolve) => socket.write('', (error) => resolve(!error)));
}
