// The check of a server, with what only `doctor` adds to it: the distance, and what is about to expire.
import { describeExpiry, expiringCertificates, expiringKey, unknownExpiry } from '../../shared/auth/key-expiry.ts';
import { type Authorization, Login } from '../../shared/auth/login.ts';
import { subjectOf } from '../../shared/contracts/health.ts';
import type { LogLine } from '../../shared/contracts/log-lines.ts';
import { Endpoint } from '../../shared/net/endpoint.ts';
import { Problem } from '../../shared/problem.ts';
import type { ServiceSettings, Settings } from '../../shared/settings/settings.ts';
import { formatDuration } from '../../shared/units.ts';
import { type Finding, findingOf } from '../checks/findings.ts';
import { checkServer, STATUS_CHECK } from '../checks/server.ts';
import { mayServeStreams } from './transfers.ts';

/** With the usual windows of 4 MiB, one connection no longer fills 1 Gbit/s from here on. */
const LONG_ROUND_TRIP_MS = 25;
/** The number of streams that was fastest on the long link of docs/performance.md. */
const RECOMMENDED_STREAMS = 8;

const ROUND_TRIPS = 3;

export async function checkUpstream(
  { service, credential }: ServiceSettings,
  url: URL,
  { network, pullStreams }: Settings,
  log: LogLine[],
): Promise<Finding[]> {
  const login = new Login(service, new Endpoint(url, network), credential);
  const { endpoint } = login;
  const subject = subjectOf({ service, url: endpoint.name });
  const { findings, auth } = await checkServer(login, network);

  const call = findings.find(({ check, result }) => check === STATUS_CHECK && result === 'ok');
  const roundTripMs = call && (await measureRoundTrip(login, auth).catch(() => undefined));
  if (call && roundTripMs !== undefined) {
    call.detail += `; the round trip is ${formatDuration(roundTripMs)}`;
    const wouldGainFromStreams = service === 'registry' && pullStreams === 1 && roundTripMs >= LONG_ROUND_TRIP_MS;
    if (wouldGainFromStreams && mayServeStreams(log, endpoint.name))
      findings.push(findingOf('distance', 'warning', tooFarForOneStream(), subject));
  }

  if (auth.authorization) await login.learnExpiry(auth);
  endpoint.pool.closeIdle();
  const certificates = expiringCertificates(endpoint.connector.expiries);
  return [
    ...findings,
    // Without a session the server has not been asked, and the key may not even be needed.
    ...(auth.authorization || login.expiresAt ? checkKeyExpiry(login, subject) : []),
    ...certificates.map((problem) => findingOf('expiry', 'warning', problem, subject)),
  ];
}

function tooFarForOneStream(): Problem {
  const remedy = `try \`anka-auth-proxy config set ANKA_PROXY_PULL_STREAMS=${RECOMMENDED_STREAMS}\``;
  return new Problem('far', 'at this distance one connection limits the speed of a pull', remedy);
}

/** The quickest of a few calls on an open connection. Timing a connect would measure only the way to an egress proxy. */
async function measureRoundTrip(login: Login, auth: Authorization): Promise<number> {
  const times = [];
  while (times.length < ROUND_TRIPS) {
    const startedAt = performance.now();
    await login.status(auth);
    times.push(performance.now() - startedAt);
  }
  return Math.min(...times);
}

function checkKeyExpiry({ key, expiresAt }: Login, subject: string): Finding[] {
  if (!key) return [];
  if (!expiresAt) return [findingOf('expiry', 'warning', unknownExpiry(key.id), subject)];
  const warning = expiringKey(key.id, expiresAt);
  if (warning) return [findingOf('expiry', 'warning', warning, subject)];
  return [{ check: 'expiry', subject, result: 'ok', detail: `the key ${describeExpiry(expiresAt)}` }];
}
