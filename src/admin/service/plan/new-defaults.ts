// Releases before 0.6.0 admitted every account. An upgrade from one must not cut anybody off in silence.
import { accessOf, assignmentToAllow, grantsOf } from '../../../shared/access/grants.ts';
import { uidsConnectedTo } from '../../../shared/access/socket-owners.ts';
import { isLoopback } from '../../../shared/net/addresses.ts';
import { identityOf } from '../../../shared/os/accounts.ts';
import { Problem } from '../../../shared/problem.ts';
import { ACCOUNTS_SETTING, type Settings } from '../../../shared/settings/settings.ts';
import { shellWord } from '../../../shared/text.ts';

/** The accounts that use the queue at this moment, and that only its default list would refuse. One may be the node's agent. */
export async function findShutOutAgents(settings: Settings, serviceUid: number): Promise<Problem[]> {
  const { queue } = settings.listen;
  if (!queue || settings.values[ACCOUNTS_SETTING.queue]) return [];
  const grants = grantsOf('queue', settings, await identityOf(serviceUid));
  const callers = await Promise.all([...(await uidsConnectedTo(queue.port))].map(identityOf));
  return callers
    .filter((caller) => !accessOf(caller, grants))
    .map((caller) => {
      const assignment = shellWord(assignmentToAllow('queue', grants, caller, 'pull'));
      const remedy = `if that is the node's agent, add --set ${assignment}; otherwise add --set ${ACCOUNTS_SETTING.queue}=root`;
      return new Problem('agent-shut-out', `account ${caller.name} is using the queue, and would be refused`, remedy);
    });
}

/** A warning for each default that refuses more than it did, unless these settings override it. */
export function accessChanges({ values, listen }: Settings): Problem[] {
  const accounts = values.ANKA_PROXY_REGISTRY_ACCOUNTS;
  const isOpenToMachines = listen.registry && !isLoopback(listen.registry.host) && !values.ANKA_PROXY_REGISTRY_ACCESS;
  const changes = [
    listen.registry && !accounts && 'only administrators may push now, and only root may delete',
    accounts?.split(',').some((entry) => !entry.includes(':')) && 'an account without a level may no longer delete',
    listen.queue &&
      !values.ANKA_PROXY_QUEUE_ACCOUNTS &&
      'only root may use the queue now, so an agent joined with --force-no-sudo is refused',
    isOpenToMachines && 'other machines may only pull now',
  ];
  return changes.flatMap((change) =>
    change ? new Problem('new-default', change, 'CHANGELOG.md says how to allow more') : [],
  );
}
