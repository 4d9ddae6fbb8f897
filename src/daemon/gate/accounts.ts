import type { Socket } from 'node:net';
import { type Identity, RUN_AS_ROOT } from '../../shared/access/grants.ts';
import { Failure, messageOf } from '../../shared/failure.ts';
import { SECOND } from '../../shared/limits.ts';
import { isOwnAddress } from '../../shared/net/addresses.ts';
import { findAccount } from '../../shared/os/accounts.ts';
import { SocketOwners } from './socket-owners.ts';

/** How long a change to an account's groups may go unnoticed. */
const GROUPS_MS = 10 * SECOND;

type Caller = Identity | 'another machine';

/** Tells which local account is calling. Only what has been found is remembered. */
export class Accounts {
  readonly #owners = new SocketOwners();
  readonly #callers = new WeakMap<Socket, Caller>();
  readonly #known = new Map<number, Promise<Identity>>();

  async identify(socket: Socket): Promise<Caller | Failure> {
    const unknown = "the caller's account cannot be found";
    try {
      const caller = this.#callers.get(socket) ?? (await this.#lookUp(socket));
      if (!caller) return new Failure('refused', unknown, process.geteuid?.() === 0 ? 'try again' : RUN_AS_ROOT);
      this.#callers.set(socket, caller);
      return caller;
    } catch (error) {
      return new Failure('refused', `${unknown} (${messageOf(error)})`, 'try again, or see `anka-auth-proxy doctor`');
    }
  }

  async #lookUp(socket: Socket): Promise<Caller | undefined> {
    if (!(await isOwnAddress(socket.remoteAddress ?? 'localhost'))) return 'another machine';
    const uid = await this.#owners.ownerOf(socket);
    return uid === undefined ? undefined : this.#describe(uid);
  }

  #describe(uid: number): Promise<Identity> {
    let identity = this.#known.get(uid);
    if (!identity) {
      identity = this.#findForAWhile(uid);
      this.#known.set(uid, identity);
    }
    return identity;
  }

  /** An account that was found is forgotten later, since its groups may change. Any other result is forgotten at once. */
  async #findForAWhile(uid: number): Promise<Identity> {
    const forget = () => this.#known.delete(uid);
    const account = await findAccount(String(uid)).catch((error: unknown) => {
      forget();
      throw error;
    });
    if (account?.groups.length) setTimeout(forget, GROUPS_MS).unref();
    else forget();
    return account ?? { name: String(uid), uid, groups: [] };
  }
}
