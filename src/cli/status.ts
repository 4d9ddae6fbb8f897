import { certificateWarnings, describeExpiry, expiryWarning } from '../auth/key-expiry.ts';
import type { Address } from '../config/values.ts';
import { messageOf } from '../failure.ts';
import { whyNotTheService } from '../launchd/service.ts';
import { LIMITS } from '../limits.ts';
import { accepts, hostAndPort } from '../net/addresses.ts';
import { type Health, isServing, type UpstreamHealth } from '../ops/health.ts';
import { awaitReady, readHealth } from '../ops/health-client.ts';
import { describeFailure } from '../ops/recent-failures.ts';
import type { TransferHealth } from '../ops/transfer-health.ts';
import { printable, printableJson } from '../text.ts';
import { formatBytes, formatDuration } from '../units.ts';
import { locate } from './locate.ts';
import { paint, print, wrap } from './output.ts';
import { EXIT, type SettingsFlags } from './shared.ts';

const SHOWN_TRANSFERS = 8;
const PATH_WIDTH = 32;

const PARTY_NAMES = { upstream: 'the server', client: 'the client', outage: 'an outage', limit: 'the bandwidth limit' };

const seconds = (value: number) => formatDuration(value * 1000);

/** Nothing, if there is no text. */
const note = (lead: string, label: string, text?: string | null): string[] =>
  text ? [wrap(`${label && `${paint('yellow', label)}: `}${printable(text)}`, lead, lead.length + 2)] : [];

export async function run(options: SettingsFlags & { json?: boolean; wait?: number }): Promise<number> {
  const { ops, service, listeners } = locate(options);
  const read = async () => {
    const health = await readHealth(...ops);
    const stranger = service && (await whyNotTheService(service, health));
    return stranger ? { ...health, ready: false, reason: stranger } : health;
  };
  let health: Health;
  try {
    health = await awaitReady(read, options.wait ?? 0);
  } catch (error) {
    const reason = messageOf(error) + (await takenPorts(service ? listeners : []));
    if (options.json) print(JSON.stringify({ ready: false, reason }, null, 2));
    else print(wrap(`${paint('red', 'not running')}: ${reason}; see \`anka-auth-proxy doctor\``, '', 2));
    return EXIT.failed;
  }
  print(options.json ? printableJson(health) : describe(health).join('\n'));
  return health.ready ? EXIT.ok : EXIT.failed;
}

/** By connecting: a trial bind could get in the way of a service that is just starting. */
async function takenPorts(listeners: Address[]): Promise<string> {
  const taken = await Promise.all(
    listeners.map(async (address) => ((await accepts(address)) ? [hostAndPort(address)] : [])),
  );
  return taken.flat().length > 0
    ? `, and another program, or a process that hangs, holds ${taken.flat().join(' and ')}`
    : '';
}

function describe(health: Health): string[] {
  const {
    ready,
    reason,
    reloadError,
    pendingRestart = [],
    version,
    pid,
    uptimeSeconds,
    activeTransfers,
    upstreams,
  } = health;
  const hidden = activeTransfers - SHOWN_TRANSFERS;
  return [
    `${ready ? paint('green', 'ready') : paint('red', 'not ready')}  anka-auth-proxy ${version}, pid ${pid}, up ${seconds(uptimeSeconds)}`,
    // Any other reason stands beside its server below.
    ...(/^(draining|another proxy)/.test(reason ?? '') ? note('', '', reason) : []),
    ...note('', 'reload failed', reloadError),
    ...note('', 'waiting for a restart', pendingRestart.join(', ')),
    '',
    ...upstreams.flatMap((upstream) => describeUpstream(upstream, health)),
    '',
    ...(health.recentFailures ?? []).flatMap((failure) => [...note('', 'warning', describeFailure(failure)), '']),
    `${activeTransfers} running transfer${activeTransfers === 1 ? '' : 's'}`,
    ...health.transfers.slice(0, SHOWN_TRANSFERS).flatMap(describeTransfer),
    ...(hidden > 0 ? [`  and ${hidden} more`] : []),
  ];
}

function describeUpstream(upstream: UpstreamHealth, { listeners }: Health): string[] {
  const { service, url, state, credential, keyId, keyExpiresAt, egress, lastError } = upstream;
  const session =
    credential === 'key'
      ? `session of ${keyId}, ${seconds(upstream.sessionAgeSeconds ?? 0)} old`
      : `credential: ${credential}`;
  const next = `${lastError ? 'next try' : 'renewal'} in ${seconds(upstream.nextTrySeconds ?? upstream.nextRenewalSeconds)}`;
  const timeOf = (date?: string | null) => (date ? Date.parse(date) : undefined);
  const expiresAt = timeOf(keyExpiresAt);
  const certificates = {
    client: timeOf(upstream.clientCertificateExpiresAt),
    server: timeOf(upstream.serverCertificateExpiresAt),
  };
  const warning = expiryWarning(keyId ?? '', expiresAt);
  return [
    wrap(
      `${listeners[service === 'registry' ? 'registry' : 'queue']} -> ${printable(url)}`,
      `${paint('bold', service.padEnd(10))} `,
    ),
    wrap(
      `${paint(isServing(upstream) ? 'green' : 'red', state)}, ${printable(credential ? `${session}, ${next}` : next)}`,
      '  ',
      4,
    ),
    ...note('  ', '', egress && `through the proxy in ${egress}`),
    ...(warning
      ? note('  ', 'warning', warning)
      : note('  ', '', expiresAt ? `the key ${describeExpiry(expiresAt)}` : '')),
    ...certificateWarnings(certificates).flatMap((text) => note('  ', 'warning', text)),
    ...note('  ', '', lastError),
    ...note('  ', 'new credentials not in use', upstream.pendingCredentials),
  ];
}

function describeTransfer(transfer: TransferHealth): string[] {
  const { method, path, bytes, totalBytes, bytesPerSecond, account, waitingFor, catchingUp } = transfer;
  const safe = printable(path);
  const shown = safe.length > PATH_WIDTH ? `...${safe.slice(3 - PATH_WIDTH)}` : safe;
  const share = (part: number, whole: number) => `${Math.floor((100 * part) / whole)}% of ${formatBytes(whole)}`;
  const amount = totalBytes ? share(bytes, totalBytes) : formatBytes(bytes);
  const details = [
    ...Object.entries(transfer.query ?? {}).map((pair) => pair.join(' ')),
    account && `account ${account}`,
    transfer.connections > 1 && `${transfer.connections} connections`,
    bytes > 0 &&
      transfer.seconds * 1000 >= LIMITS.slowRequestMs &&
      transfer.limitedBy &&
      `has waited most for ${PARTY_NAMES[transfer.limitedBy]}`,
    waitingFor && `waiting: ${waitingFor}`,
    catchingUp && `catching up: ${share(catchingUp.bytes, catchingUp.totalBytes)} checked`,
  ];
  return [
    `  ${method.padEnd(6)} ${shown.padEnd(PATH_WIDTH)} ${amount.padStart(17)} ${`${formatBytes(bytesPerSecond)}/s`.padStart(12)} ${seconds(transfer.seconds).padStart(6)}`,
    ...note('         ', '', details.filter(Boolean).join(', ')),
  ];
}
