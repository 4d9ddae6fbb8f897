// Chooses between nothing, a reload and a restart, by comparing what is desired with what the service has in force.

import type { Health } from '../../../shared/contracts/health.ts';
import { localUrl } from '../../../shared/net/addresses.ts';
import { entryAt } from '../../../shared/os/files.ts';
import { LISTEN_SETTING, listenersOf } from '../../../shared/settings/settings.ts';
import { bridgeFolder } from '../files/bridge.ts';
import type { CurrentState, Service } from '../state.ts';
import type { Action, Desired } from './plan.ts';

export function chooseAction(desired: Desired, { isStopped, service }: CurrentState): Action {
  const { mode, writes } = desired;
  if (mode === 'reload' || mode === 'restart') return mode;
  if (mode === 'install, no start' || (mode === 'edit' && isStopped)) return 'write only';
  if (!service || needsRestart(desired, service)) return 'restart';
  const isUpToDate = writes.length === 0 && isInForce(desired, service.health) && !service.health.reloadError;
  return isUpToDate ? 'none' : 'reload';
}

export function isInForce({ digests, servers }: Desired, { inForce }: Health): boolean {
  return (
    inForce?.settings === digests.settings &&
    servers.every(({ service }) => inForce.logins?.[service] === digests.logins[service])
  );
}

/** Also true if an earlier command has written what needs a restart, but has not restarted the service. */
function needsRestart(desired: Desired, service: Service): boolean {
  const { layout, isInstall, writes } = desired;
  if (desired.program || !service.runsInstalledProgram) return true;
  if (desired.ownership.newPrivateFolder || entryAt(bridgeFolder(layout))) return true;
  // Only `install` rewrites the plist. The others change at most its ExitTimeOut, which is not worth a restart.
  if (isInstall && (writes.includes(layout.plist) || !service.runsInstalledPlist)) return true;
  return movesListener(desired, service.health);
}

function movesListener({ settings, installed }: Desired, { listeners, pendingRestart }: Health): boolean {
  return listenersOf(settings).some(([name, address]) => {
    if (!listeners[name]) return false;
    // Health gives 127.0.0.1 for a listener on all addresses too, so the host is also compared with the file's.
    const isOtherHost = installed.get(LISTEN_SETTING[name]).host !== address.host;
    return listeners[name] !== localUrl(address) || isOtherHost || pendingRestart.includes(LISTEN_SETTING[name]);
  });
}
