import { messageOf } from '../failure.ts';
import { type Health, isServing, type TransferHealth, type UpstreamHealth } from '../ops/health.ts';
import { awaitReady, readHealth } from '../ops/health-client.ts';
import { printable } from '../text.ts';
import { formatBytes, formatDuration } from '../units.ts';
import { locate } from './locate.ts';
import { EXIT, paint, print, type SettingsFlags } from './shared.ts';

const SHOWN_TRANSFERS = 8;
const PATH_WIDTH = 34;

const seconds = (value: number) => formatDuration(value * 1000);

export async function run(options: SettingsFlags & { json?: boolean; wait?: number }): Promise<number> {
  const { ops } = locate(options);
  let health: Health;
  try {
    health = await awaitReady(() => readHealth(ops), options.wait ?? 0);
  } catch (error) {
    if (options.json) print(JSON.stringify({ ready: false, reason: messageOf(error) }, null, 2));
    else print(`${paint('red', 'not running')}: ${messageOf(error)}; see \`anka-auth-proxy doctor\``);
    return EXIT.failed;
  }
  print(options.json ? JSON.stringify(health, null, 2).replace(/.+/g, printable) : describe(health).join('\n'));
  return health.ready ? EXIT.ok : EXIT.failed;
}

function describe(health: Health): string[] {
  const { ready, reason, reloadError, version, pid, uptimeSeconds, activeTransfers, upstreams } = health;
  const hidden = activeTransfers - SHOWN_TRANSFERS;
  return [
    `${ready ? paint('green', 'ready') : paint('red', 'not ready')}  anka-auth-proxy ${version}, pid ${pid}, up ${seconds(uptimeSeconds)}`,
    // Any other reason stands beside its server below.
    ...(reason?.startsWith('draining') ? [reason] : []),
    ...(reloadError ? [`${paint('yellow', 'reload failed')}: ${printable(reloadError)}`] : []),
    '',
    ...upstreams.flatMap((upstream) => describeUpstream(upstream, health)),
    '',
    `${activeTransfers} running transfer${activeTransfers === 1 ? '' : 's'}`,
    ...health.transfers.slice(0, SHOWN_TRANSFERS).map(describeTransfer),
    ...(hidden > 0 ? [`  and ${hidden} more`] : []),
  ];
}

function describeUpstream(upstream: UpstreamHealth, { listeners }: Health): string[] {
  const {
    service,
    url,
    state,
    credential,
    keyId,
    sessionAgeSeconds,
    nextRenewalSeconds,
    lastError,
    pendingCredentials,
  } = upstream;
  const session =
    credential === 'key' ? `session of ${keyId}, ${seconds(sessionAgeSeconds ?? 0)} old` : `credential: ${credential}`;
  const next = `${lastError ? 'retry' : 'renewal'} in ${seconds(nextRenewalSeconds)}`;
  return [
    `${paint('bold', service.padEnd(10))} ${listeners[service === 'registry' ? 'registry' : 'queue']} -> ${printable(url)}`,
    `  ${paint(isServing(upstream) ? 'green' : 'red', state)}, ${printable(credential ? `${session}, ${next}` : next)}`,
    ...(lastError ? [`  ${printable(lastError)}`] : []),
    ...(pendingCredentials
      ? [`  ${paint('yellow', 'new credentials not in use')}: ${printable(pendingCredentials)}`]
      : []),
  ];
}

function describeTransfer({ method, path, bytes, totalBytes, bytesPerSecond, seconds: age }: TransferHealth): string {
  const safe = printable(path);
  const shown = safe.length > PATH_WIDTH ? `...${safe.slice(3 - PATH_WIDTH)}` : safe;
  const amount = totalBytes
    ? `${Math.floor((100 * bytes) / totalBytes)}% of ${formatBytes(totalBytes)}`
    : formatBytes(bytes);
  return `  ${method.padEnd(4)} ${shown.padEnd(PATH_WIDTH)} ${amount.padStart(16)} ${`${formatBytes(bytesPerSecond)}/s`.padStart(12)} ${seconds(age).padStart(7)}`;
}
