// The two files of an installation that every account can read: the plist and `service.json`. The second
// tells a command that cannot read the settings where the service listens and logs.
import { readServiceJson, type ServiceJson } from '../../../shared/installation/layout.ts';
import { hostAndPort } from '../../../shared/net/addresses.ts';
import { readText } from '../../../shared/os/files.ts';
import { buildPlist, sessionTypesIn, withExitTimeout } from '../launchd/plist.ts';
import type { RunningService } from '../launchd/service.ts';
import type { Inputs } from './inputs.ts';

/** `install` passes its `node`, and writes the whole plist. The other commands keep the one that is there, if any. */
export function planPlist(inputs: Inputs, node?: string): string | undefined {
  const { layout, settings, installed, ownership, sessionType } = inputs;
  const { drainMs } = settings;
  const present = readText(layout.plist);
  if (node) {
    const runAs = ownership.account?.name;
    return buildPlist({ layout, node, drainMs, runAs, sessionType: sessionType ?? sessionTypesIn(present)[0] });
  }
  if (!present) return undefined;
  return installed.get('ANKA_PROXY_DRAIN_TIMEOUT') === drainMs ? present : withExitTimeout(present, drainMs);
}

export function planServiceJson(
  { layout, settings, ownership }: Inputs,
  logFile: string,
  running?: RunningService,
): string {
  const opsListen = hostAndPort(settings.listen.ops);
  const runningAt = running ? hostAndPort(running.ops) : opsListen;
  // The former address is kept until the address changes again, so that the same command twice writes the same file.
  const formerOpsListen = runningAt === opsListen ? readServiceJson(layout).formerOpsListen : runningAt;
  const serviceJson: ServiceJson = { opsListen, formerOpsListen, logFile, runAs: ownership.account?.name };
  return `${JSON.stringify(serviceJson, null, 2)}\n`;
}
