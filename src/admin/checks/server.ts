// Checks a server. Both `doctor` and the trial of a change use this, so they cannot disagree.
import type { TLSSocket } from 'node:tls';
import type { Credential, KeyCredential } from '../../shared/auth/credential.ts';
import {
  type Authorization,
  type Login,
  rootAuthorization,
  type Service,
  STATUS_PATH,
} from '../../shared/auth/login.ts';
import { decrypt, hand, shake } from '../../shared/auth/tap.ts';
import { subjectOf } from '../../shared/contracts/health.ts';
import { Failure } from '../../shared/failure.ts';
import { Connector, type NetworkSettings } from '../../shared/net/connector.ts';
import type { Endpoint } from '../../shared/net/endpoint.ts';
import { parseEnvelope } from '../../shared/net/envelope.ts';
import { URL_SETTING } from '../../shared/settings/settings.ts';
import { type Check, type Finding, runChecks } from './findings.ts';

export const STATUS_CHECK = 'authenticated call';
export const LISTING_CHECK = 'permission to list';

interface ServerCheck {
  findings: Finding[];
  /** Holds the session, if the check got that far. */
  auth: Authorization;
}

/** Checks everything from a TCP connection to an authorised request, with the same code that `serve` uses. */
export async function checkServer(login: Login, network: NetworkSettings): Promise<ServerCheck> {
  const { service, endpoint, credential } = login;
  const auth = initialAuthorization(credential);
  const isHttps = endpoint.url.protocol === 'https:';
  const checks: Check[] = [
    ['connection', () => checkConnection(endpoint)],
    ['tls', () => (isHttps ? checkTls(endpoint, network) : checkPlain(endpoint, network))],
  ];
  if (credential.kind === 'key') checks.push(...tapChecks(login, credential, auth));
  checks.push([STATUS_CHECK, () => checkStatus(login, auth)]);
  if (service === 'registry') checks.push([LISTING_CHECK, () => checkListing(login, auth)]);
  return { findings: await runChecks(checks, subjectOf({ service, url: endpoint.name })), auth };
}

function initialAuthorization(credential: Credential): Authorization {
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

/** Fills in `auth` as it goes. */
function tapChecks(login: Login, credential: KeyCredential, auth: Authorization): Check[] {
  let challenge: Buffer = Buffer.alloc(0);
  let secret = '';

  const checkHand = async () => {
    // A key command may take longer than the challenge lives, so it runs first.
    const { id } = await credential.load();
    try {
      challenge = await hand(login.endpoint, id);
      return `got a challenge for id ${id}`;
    } catch (error) {
      if (Failure.from(error).isTransient) throw error;
      if (!(await login.isOpenToAll(error))) throw (await findWrongService(login, auth)) ?? error;
      auth.method = 'none';
      return 'authentication is off on this server';
    }
  };
  const checkDecrypt = async () => {
    if (auth.method === 'none') return 'not needed';
    const { id, privateKey } = await credential.load();
    secret = decrypt(challenge, id, privateKey);
    return 'the key matches the id';
  };
  const checkShake = async () => {
    if (auth.method === 'none') return 'not needed';
    const { id } = await credential.load();
    auth.authorization = await shake(login.endpoint, id, secret);
    return 'got a session';
  };
  return [
    ['hand', checkHand],
    ['decrypt', checkDecrypt],
    ['shake', checkShake],
  ];
}

async function checkStatus(login: Login, auth: Authorization): Promise<string | Failure> {
  const { service, endpoint } = login;
  const { status, text } = await login.status(auth);
  if (status === 401) throw login.refusal();
  if (status === 403 || parseEnvelope(text)?.status === 'OK') return `${STATUS_PATH[service]} accepted the credential`;
  const wrongService = await findWrongService(login, auth);
  if (wrongService) throw wrongService;

  const problem = `${endpoint.name} answered ${STATUS_PATH[service]} with HTTP ${status}, and not as an Anka ${service} does`;
  const failure = new Failure(codeOfOddReply(status), problem, `check ${URL_SETTING[service]} and its path`);
  // A server that gives a session is Anka, so this is only a warning. A gateway or queue port may lack the route.
  if (auth.method === 'key' && (await login.accepts(auth))) return failure;
  throw failure;
}

/** Registry and controller both speak TAP, so only their status routes tell them apart. */
async function findWrongService(
  { service, endpoint }: Login,
  { authorization }: Authorization,
): Promise<Failure | undefined> {
  const other: Service = service === 'registry' ? 'controller' : 'registry';
  const answersAs = async (kind: Service) => {
    const reply = await endpoint.call({ path: STATUS_PATH[kind], authorization }).catch(() => undefined);
    return reply !== undefined && reply.status !== 404 && parseEnvelope(reply.text) !== undefined;
  };
  if ((await answersAs(service)) || !(await answersAs(other))) return undefined;
  const remedy = `set ${URL_SETTING[service]} to the ${service}'s URL`;
  return new Failure('not-anka', `${endpoint.name} is a ${other}, not a ${service}`, remedy);
}

async function checkListing(login: Login, auth: Authorization): Promise<string> {
  const { status } = await login.status(auth, '/registry/vm');
  if (status === 200) return 'templates can be listed';
  if (status === 401) throw login.refusal();
  if (status === 403)
    throw new Failure('refused', 'the key may not list templates', 'give one of its groups the list_vms permission');
  throw new Failure(codeOfOddReply(status), `listing templates gave HTTP ${status}`, "see the registry's log");
}

function codeOfOddReply(status: number): Failure['code'] {
  if (status === 429) return 'throttled';
  return status >= 500 ? 'server-error' : 'not-anka';
}
