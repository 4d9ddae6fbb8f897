import { ACCOUNTS_SETTING, type Settings } from '../config/settings.ts';
import { Failure } from '../failure.ts';
import type { Permit } from '../routing/request.ts';
import { type Admitted, type ForwardingListener, pathOf } from '../transfer/exchange.ts';
import { type Accounts, accessOf } from './accounts.ts';
import type { ListenerOptions } from './listener.ts';
import { lowerOf, queuePolicy, registryPolicy, withOneSlash } from './policy.ts';

/** May this caller ask for this? If so, the request goes to `pass`. */
export function createGate(
  listener: ForwardingListener,
  { registryAccess, queueExtras, grants }: Settings,
  accounts: Accounts,
  pass: (admitted: Admitted, permit: Permit) => void,
): ListenerOptions['handle'] {
  const policy = listener === 'queue' ? queuePolicy(queueExtras) : registryPolicy(registryAccess);
  const [listed, setting] = [grants[listener], ACCOUNTS_SETTING[listener]];

  return (incoming) => {
    const { client, request, response, closed } = incoming;
    const { method = '', url = '' } = request;
    const target = withOneSlash(url);
    const permit = policy.judge(method, pathOf(target));
    incoming.isJudged = true;
    const admit = () => {
      if (permit instanceof Failure) return permit;
      const { account } = incoming;
      if (!client.socket.destroyed)
        pass({ listener, request, response, wire: client.wire, closed, target, account }, permit);
      return undefined;
    };
    if (!listed) return admit();

    return accounts.identify(client.socket).then((identity) => {
      if (identity === 'another machine') return admit();
      if (identity instanceof Failure)
        return new Failure('refused', `${setting} is set, and ${identity.problem}`, identity.remedy);
      incoming.account = identity.name;
      const access = accessOf(identity, listed);
      if (!access) return new Failure('refused', `account ${identity.name} is not allowed`, `add it to ${setting}`);
      const own =
        listener === 'registry' && registryPolicy(lowerOf(access, registryAccess)).judge(method, pathOf(target));
      if (permit instanceof Failure || !(own instanceof Failure)) return admit();
      const problem = `${method} is not allowed to account ${identity.name}, which has ${access} access`;
      return new Failure('refused', problem, `raise that in ${setting}`);
    });
  };
}
