import type { TLSSocket } from 'node:tls';
import { certificateWarnings, describeExpiry, expiryWarning } from '../auth/key-expiry.ts';
import { type Credential, Login, type Pass, rootAuthorization, type Service, STATUS_PATH } from '../auth/login.ts';
import { decrypt, hand, shake } from '../auth/tap.ts';
import { type ServiceSettings, type Settings, URL_SETTING } from '../config/settings.ts';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { Connector, type NetworkSettings } from '../net/connector.ts';
import { Endpoint } from '../net/endpoint.ts';
import { parseEnvelope } from '../net/envelope.ts';
import { formatDuration } from '../units.ts';
import { type Finding, fromText, type Step, walk } from './findings.ts';

/** Walks from a TCP connection to an authorised request, with the same code that `serve` uses. */
export async function checkUpstream(
  { service, credential }: ServiceSettings,
  url: URL,
  { network, pullStreams }: Settings,
): Promise<Finding[]> {
  const login = new Login(service, new Endpoint(url, network), credential);
  const { endpoint } = login;
  const pass = initialPass(credential);
  let roundTripMs = 0;
  const steps: Step[] = [
    ['connection', () => checkConnection(endpoint)],
    ['tls', () => (url.protocol === 'https:' ? checkTls(endpoint, network) : checkPlain(endpoint, network))],
    ...(credential.kind === 'key' ? tapSteps(login, credential, pass) : []),
    [
      'authenticated call',
      async () => {
        const seen = await checkStatus(login, pass);
        roundTripMs = await measureRoundTrip(login, pass);
        return `${seen}; the round trip is ${formatDuration(roundTripMs)}`;
      },
    ],
  ];
  if (service === 'registry') steps.push(['permission to list', () => checkListing(endpoint, pass)]);
  const subject = `${service} ${endpoint.name}`;
  const findings = await walk(steps, subject);
  if (pass.authorization) await login.learnExpiry(pass);
  endpoint.pool.closeIdle();
  const isFar = service === 'registry' && pullStreams === 1 && roundTripMs >= LIMITS.longRoundTripMs;
  const certificates = certificateWarnings(endpoint.connector.expiries).map((text) =>
    fromText('expiry', 'warning', text, subject),
  );
  return [
    ...findings,
    ...(isFar ? [fromText('distance', 'warning', FAR, subject)] : []),
    ...checkExpiry(login, subject),
    ...certificates,
  ];
}

const FAR =
  'at this distance one connection limits the speed of a pull; try `anka-auth-proxy config set ANKA_PROXY_PULL_STREAMS=8`';

/** The quickest of a few calls on an open connection. Timing a connect would measure only the way to an egress proxy. */
async function measureRoundTrip(login: Login, pass: Pass): Promise<number> {
  const times = [];
  while (times.length < 3) {
    const startedAt = performance.now();
    await login.status(pass);
    times.push(performance.now() - startedAt);
  }
  return Math.min(...times);
}

function checkExpiry({ credential, expiresAt }: Login, subject: string): Finding[] {
  if (credential.kind !== 'key' || !expiresAt) return [];
  const warning = expiryWarning(credential.id, expiresAt);
  if (warning) return [fromText('expiry', 'warning', warning, subject)];
  return [{ check: 'expiry', subject, result: 'ok', detail: `the key ${describeExpiry(expiresAt)}` }];
}

function initialPass(credential: Credential): Pass {
  return {
    method: credential.kind,
    authorization: credential.kind === 'root-token' ? rootAuthorization(credential.token) : undefined,
  };
}

async function checkConnection({ connector }: Endpoint): Promise<string> {
  const socket = await connector.connect(false);
  const peer = `${socket.remoteAddress} port ${socket.remotePort}`;
  socket.destroy();
  return connector.egress ? `connected through the proxy at ${peer} (${connector.egress})` : `connected to ${peer}`;
}

async function checkTls({ connector }: Endpoint, { tls }: NetworkSettings): Promise<string> {
  const socket = (await connector.connect()) as TLSSocket;
  const seen = `${socket.getProtocol()}, certificate valid until ${socket.getPeerCertificate().valid_to}`;
  socket.destroy();
  return tls?.rejectUnauthorized ? seen : `${seen}, NOT VERIFIED`;
}

/** Some HTTPS servers answer plain HTTP by hanging up, which looks like a crash until TLS is tried. */
async function checkPlain(endpoint: Endpoint, { egress }: NetworkSettings): Promise<string> {
  const reply = await endpoint.call({ path: '/livez' }).catch(() => undefined);
  if (reply && reply.status !== 400) return 'not used';
  const trusting = new Connector(endpoint.url, { egress, tls: { rejectUnauthorized: false } });
  const socket = await trusting.connect(true).catch(() => undefined);
  socket?.destroy();
  if (socket) throw new Failure('wrong-scheme', `${endpoint.name} is an HTTPS port`, 'begin its URL with https://');
  return 'not used';
}

/** Fills in `pass` as it goes. */
function tapSteps(login: Login, { id, key }: Extract<Credential, { kind: 'key' }>, pass: Pass): Step[] {
  let challenge: Buffer = Buffer.alloc(0);
  let secret = '';
  const unlessOpen = (run: () => Promise<string>) => async () => (pass.method === 'none' ? 'not needed' : run());
  return [
    [
      'hand',
      async () => {
        try {
          challenge = await hand(login.endpoint, id);
          return `got a challenge for id ${id}`;
        } catch (error) {
          if (!(await login.isOpenToAll(error))) throw (await mixUp(login, pass)) ?? error;
          pass.method = 'none';
          return 'authentication is off on this server';
        }
      },
    ],
    [
      'decrypt',
      unlessOpen(async () => {
        secret = decrypt(challenge, id, await key());
        return 'the key matches the id';
      }),
    ],
    [
      'shake',
      unlessOpen(async () => {
        pass.authorization = await shake(login.endpoint, id, secret);
        return 'got a session';
      }),
    ],
  ];
}

async function checkStatus(login: Login, pass: Pass): Promise<string> {
  const { service, endpoint } = login;
  const { status, text } = await login.status(pass);
  if (status === 401) throw login.refusal();
  if (status === 403 || parseEnvelope(text)?.status === 'OK') return `${STATUS_PATH[service]} accepted the credential`;
  const problem = `${endpoint.name} answered ${STATUS_PATH[service]} with HTTP ${status}, and not as an Anka ${service} does`;
  throw (await mixUp(login, pass)) ?? new Failure('not-anka', problem, `check ${URL_SETTING[service]} and its path`);
}

/** Registry and controller both speak TAP, so only their status routes tell them apart. */
async function mixUp({ service, endpoint }: Login, { authorization }: Pass): Promise<Failure | undefined> {
  const other: Service = service === 'registry' ? 'controller' : 'registry';
  const serves = async (kind: Service) => {
    const reply = await endpoint.call({ path: STATUS_PATH[kind], authorization }).catch(() => undefined);
    return reply && reply.status !== 404 && parseEnvelope(reply.text) !== undefined;
  };
  if ((await serves(service)) || !(await serves(other))) return undefined;
  return new Failure(
    'not-anka',
    `${endpoint.name} is a ${other}, not a ${service}`,
    `set ${URL_SETTING[service]} to the ${service}'s URL`,
  );
}

async function checkListing(endpoint: Endpoint, { authorization }: Pass): Promise<string> {
  const { status } = await endpoint.call({ path: '/registry/vm', authorization });
  if (status === 200) return 'templates can be listed';
  if (status === 403)
    throw new Failure('refused', 'the key may not list templates', 'give one of its groups the list_vms permission');
  throw new Failure('not-anka', `listing templates gave HTTP ${status}`, "see the registry's log");
}
