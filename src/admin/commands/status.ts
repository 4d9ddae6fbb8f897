import type { Command } from 'commander';
import { describeExpiry, expiringCertificates, expiringKey, unknownExpiry } from '../../shared/auth/key-expiry.ts';
import {
  describeFailure,
  type Health,
  isServing,
  type TransferHealth,
  type UpstreamHealth,
  whyNotReady,
} from '../../shared/contracts/health.ts';
import { messageOf } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { accepts, hostAndPort } from '../../shared/net/addresses.ts';
import type { Address } from '../../shared/settings/values.ts';
import { duration, withSet } from '../../shared/terminal/flags.ts';
import { EXIT, type SettingsFlags } from '../../shared/terminal/inputs.ts';
import { paint, print, wrap } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import { printable, printableJson } from '../../shared/text.ts';
import { formatBytes, formatDuration } from '../../shared/units.ts';
import { awaitReady, readHealth } from '../health-client.ts';
import { type Location, locate } from '../locate.ts';
import { findImpostor } from '../service/launchd/service.ts';
import { withSudo } from '../sudo.ts';

const SHOWN_TRANSFERS = 8;
const PATH_WIDTH = 32;

const PARTY_NAMES = { upstream: 'the server', client: 'the client', outage: 'an outage', limit: 'the bandwidth limit' };

const seconds = (value: number) => formatDuration(value * 1000);

const timeOf = (date?: string | null) => (date ? Date.parse(date) : undefined);

/** The lines of a remark, or none if there is no text. */
function note(text: string | null | undefined, { label = '', indent = 0 } = {}): string[] {
  if (!text) return [];
  const heading = label ? `${paint('yellow', label)}: ` : '';
  return [wrap(heading + printable(text), ' '.repeat(indent), indent + 2)];
}

const warning = ({ message }: Error) => note(message, { label: 'warning', indent: 2 });

export function defineStatus(program: Command): void {
  const status = command(program, 'status', "show the running proxy's health", run);
  withSet(status)
    .option('--json', 'print JSON')
    .option('--wait <duration>', 'wait this long for it to be ready', duration);
}

export async function run(options: SettingsFlags & { json?: boolean; wait?: number }): Promise<number> {
  const location = locate(options);
  let health: Health;
  try {
    health = await awaitReady(() => readHealthOfService(location), options.wait ?? 0);
  } catch (error) {
    const { reason, remedy } = await whyNotRunning(error, location);
    if (options.json) print(printableJson({ ready: false, reason }));
    else print(wrap(`${paint('red', 'not running')}: ${reason}; ${remedy}`, '', 2));
    return EXIT.failed;
  }
  print(options.json ? printableJson(health) : describe(health).join('\n'));
  return health.ready ? EXIT.ok : EXIT.failed;
}

/** An impostor on the service's ports does not count as ready, whatever it says of itself. */
async function readHealthOfService({ ops, service }: Location): Promise<Health> {
  const health = await readHealth(...ops);
  const impostor = service && (await findImpostor(service, health));
  return impostor ? { ...health, ready: false, reason: impostor.message } : health;
}

async function whyNotRunning(
  error: unknown,
  { service, listeners }: Location,
): Promise<{ reason: string; remedy: string }> {
  const reason = messageOf(error);
  const remedy = 'see `anka-auth-proxy doctor`';
  if (!service) return { reason, remedy };
  const taken = await takenAmong(listeners);
  if (taken.length === 0) return { reason, remedy: withSudo(service, `run \`anka-auth-proxy start\`, or ${remedy}`) };
  const ports = taken.map(hostAndPort).join(' and ');
  return { reason: `${reason}, and another program, or a process that hangs, holds ${ports}`, remedy };
}

/** This connects, because a trial bind could get in the way of a service that is just starting. */
async function takenAmong(addresses: Address[]): Promise<Address[]> {
  const isTaken = await Promise.all(addresses.map((address) => accepts(address)));
  return addresses.filter((_, index) => isTaken[index]);
}

function describe(health: Health): string[] {
  const { ready, reason, reloadError, pendingRestart, version, pid, uptimeSeconds, upstreams } = health;
  const verdict = ready ? paint('green', 'ready') : paint('red', 'not ready');
  // What is wrong with a server stands beside that server. Any other reason, such as a drain, goes at the top.
  const isShownBelow = reason === whyNotReady(upstreams);
  return [
    `${verdict}  anka-auth-proxy ${version}, pid ${pid}, up ${seconds(uptimeSeconds)}`,
    ...(isShownBelow ? [] : note(reason)),
    ...note(reloadError, { label: 'reload failed' }),
    ...note(pendingRestart.join(', '), { label: 'waiting for a restart' }),
    '',
    ...upstreams.flatMap((upstream) => describeUpstream(upstream, health)),
    '',
    ...health.recentFailures.flatMap((failure) => [...note(describeFailure(failure), { label: 'warning' }), '']),
    ...describeTransfers(health),
  ];
}

function describeUpstream(upstream: UpstreamHealth, { listeners }: Health): string[] {
  const { service, url, state, egress, lastError, pendingCredentials, keyCommandError } = upstream;
  const listener = service === 'registry' ? listeners.registry : listeners.queue;
  const paintedState = paint(isServing(upstream) ? 'green' : 'red', state);
  return [
    wrap(`${listener} -> ${printable(url)}`, `${paint('bold', service.padEnd(10))} `),
    wrap(`${paintedState}, ${printable(describeSession(upstream))}`, '  ', 4),
    ...note(egress && `through the proxy in ${egress}`, { indent: 2 }),
    ...describeExpiries(upstream),
    ...note(lastError, { indent: 2 }),
    ...note(pendingCredentials, { label: 'new credentials not in use', indent: 2 }),
    ...(keyCommandError === lastError ? [] : note(keyCommandError, { label: 'key not refreshed', indent: 2 })),
  ];
}

function describeSession(upstream: UpstreamHealth): string {
  const { credential, keyId, sessionAgeSeconds, lastError, nextTrySeconds, nextRenewalSeconds } = upstream;
  const next = `${lastError ? 'next try' : 'renewal'} in ${seconds(nextTrySeconds ?? nextRenewalSeconds)}`;
  if (!credential) return next;
  if (credential !== 'key') return `credential: ${credential}, ${next}`;
  return `session of ${keyId}, ${seconds(sessionAgeSeconds ?? 0)} old, ${next}`;
}

function describeExpiries(upstream: UpstreamHealth): string[] {
  const certificates = expiringCertificates({
    client: timeOf(upstream.clientCertificateExpiresAt),
    server: timeOf(upstream.serverCertificateExpiresAt),
  });
  return [...describeKeyExpiry(upstream), ...certificates.flatMap(warning)];
}

function describeKeyExpiry({ keyId, keyExpiresAt, credential }: UpstreamHealth): string[] {
  const expiresAt = timeOf(keyExpiresAt);
  if (!keyId) return [];
  // Only a server that has given a session can have been asked.
  if (!expiresAt) return credential === 'key' ? note(unknownExpiry(keyId).message, { indent: 2 }) : [];
  const expiring = expiringKey(keyId, expiresAt);
  return expiring ? warning(expiring) : note(`the key ${describeExpiry(expiresAt)}`, { indent: 2 });
}

function describeTransfers({ activeTransfers, transfers }: Health): string[] {
  const notShown = activeTransfers - SHOWN_TRANSFERS;
  return [
    activeTransfers === 1 ? '1 running transfer' : `${activeTransfers} running transfers`,
    ...transfers.slice(0, SHOWN_TRANSFERS).flatMap(describeTransfer),
    ...(notShown > 0 ? [`  and ${notShown} more`] : []),
  ];
}

function describeTransfer(transfer: TransferHealth): string[] {
  const { method, path, bytes, totalBytes, bytesPerSecond } = transfer;
  const amount = totalBytes ? share(bytes, totalBytes) : formatBytes(bytes);
  const columns = [
    method.padEnd(6),
    endOf(printable(path), PATH_WIDTH).padEnd(PATH_WIDTH),
    amount.padStart(17),
    `${formatBytes(bytesPerSecond)}/s`.padStart(12),
    seconds(transfer.seconds).padStart(6),
  ];
  return [`  ${columns.join(' ')}`, ...note(detailsOf(transfer).join(', '), { indent: 9 })];
}

function detailsOf(transfer: TransferHealth): string[] {
  const { query, account, connections, limitedBy, waitingFor, catchingUp } = transfer;
  const details = Object.entries(query ?? {}).map(([name, value]) => `${name} ${value}`);
  const isSlow = transfer.bytes > 0 && transfer.seconds * 1000 >= LIMITS.slowRequestMs;
  if (account) details.push(`account ${account}`);
  if (connections > 1) details.push(`${connections} connections`);
  if (isSlow) details.push(`has waited most for ${PARTY_NAMES[limitedBy]}`);
  if (waitingFor) details.push(`waiting: ${waitingFor}`);
  if (catchingUp) details.push(`catching up: ${share(catchingUp.bytes, catchingUp.totalBytes)} checked`);
  return details;
}

const share = (part: number, whole: number) => `${Math.floor((100 * part) / whole)}% of ${formatBytes(whole)}`;

const endOf = (text: string, width: number) => (text.length > width ? `...${text.slice(3 - width)}` : text);
