import { accessOf } from '../../shared/access/grants.ts';
import { Failure } from '../../shared/failure.ts';
import { ACCOUNTS_SETTING, type Settings } from '../../shared/settings/settings.ts';
import type { Grant } from '../../shared/settings/values.ts';
import { type Admitted, type ForwardingListener, pathOf } from '../bodies/exchange.ts';
import type { Permit } from '../forward/request.ts';
import type { Accounts } from './accounts.ts';
import type { Incoming, ListenerOptions } from './listener.ts';
import { lowerOf, queuePolicy, registryPolicy, withOneSlash } from './policy.ts';

/** May this caller ask for this? If so, the request goes to `pass`. */
export function createGate(
  listener: ForwardingListener,
  { registryAccess, queueExtras, grants }: Settings,
  accounts: Accounts,
  pass: (admitted: Admitted, permit: Permit) => void,
): ListenerOptions['handle'] {
  const policy = listener === 'queue' ? queuePolicy(queueExtras) : registryPolicy(registryAccess);
  const allowedAccounts = grants[listener];
  const setting = ACCOUNTS_SETTING[listener];

  /** Narrows the listener's verdict to what the caller's account may do. */
  async function judgeAccount(incoming: Incoming, path: string, verdict: Permit | Failure, allowed: Grant[]) {
    const caller = await accounts.identify(incoming.client.socket);
    if (caller === 'another machine') return verdict;
    if (caller instanceof Failure)
      return new Failure('refused', `${setting} is set, and ${caller.problem}`, caller.remedy);
    incoming.account = caller.name;

    const access = accessOf(caller, allowed);
    if (!access) return new Failure('refused', `account ${caller.name} is not allowed`, `add it to ${setting}`);
    // The queue has no levels of access.
    if (listener === 'queue' || verdict instanceof Failure) return verdict;

    const { method = '' } = incoming.request;
    const ownVerdict = registryPolicy(lowerOf(access, registryAccess)).judge(method, path);
    if (!(ownVerdict instanceof Failure)) return verdict;
    const problem = `${method} is not allowed to account ${caller.name}, which has ${access} access`;
    return new Failure('refused', problem, `raise that in ${setting}`);
  }

  function carryOut(incoming: Incoming, target: string, verdict: Permit | Failure): Failure | undefined {
    if (verdict instanceof Failure) return verdict;
    const { client, request, response, closed, account } = incoming;
    if (!client.socket.destroyed)
      pass({ listener, request, response, wire: client.wire, closed, target, account }, verdict);
    return undefined;
  }

  return (incoming) => {
    const { method = '', url = '' } = incoming.request;
    const target = withOneSlash(url);
    const path = pathOf(target);
    const verdict = policy.judge(method, path);
    incoming.isJudged = true;
    if (!allowedAccounts) return carryOut(incoming, target, verdict);
    return judgeAccount(incoming, path, verdict, allowedAccounts).then((own) => carryOut(incoming, target, own));
  };
}
