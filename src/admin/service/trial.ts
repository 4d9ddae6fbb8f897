// Tries what a plan desires, with the program and the account that the service will have. It only gathers findings.
import { Login } from '../../shared/auth/login.ts';
import type { Health } from '../../shared/contracts/health.ts';
import { confineToServiceOf } from '../../shared/installation/service-account.ts';
import { Endpoint } from '../../shared/net/endpoint.ts';
import { confineTo } from '../../shared/os/rights.ts';
import { Problem } from '../../shared/problem.ts';
import { type Finding, hasFailed } from '../checks/findings.ts';
import { checkServer, LISTING_CHECK } from '../checks/server.ts';
import { readHealthAt } from '../health-client.ts';
import { needsInstalledDoctor, runInstalledDoctor } from './installed-doctor.ts';
import { promptHealthCheck } from './legacy.ts';
import type { Desired, Plan } from './plan/plan.ts';
import { whyCannotListen } from './ports.ts';
import { type Server, upstreamAt, usesLogin } from './servers.ts';
import type { CurrentState, Service } from './state.ts';

export interface ServerFinding {
  server: Server;
  /** Missing if the login works. Beside the codes of a check, it can be `may-not-list` and `no-finding`. */
  problem?: Problem;
}

export interface Findings {
  cannotListen?: Problem;
  /** Only the servers that were tried. */
  servers: ServerFinding[];
  /** The running service's. If the trial has failed somewhere, the service has checked its servers since. */
  health?: Health;
}

export async function runTrial(state: CurrentState, { action, desired }: Plan): Promise<Findings> {
  const { service } = state;
  if (!desired) return { servers: [] };
  const cannotListen = action === 'write only' ? undefined : await tryPorts(state, desired);
  if (cannotListen) return { cannotListen, servers: [] };

  const servers = await tryLogins(state, desired, serversToTry(state, desired, action));
  const failed = servers.filter(({ problem }) => problem).map(({ server }) => server);
  return { servers, health: service && failed.length > 0 ? await askAgain(service, failed) : service?.health };
}

async function tryPorts({ job, service }: CurrentState, desired: Desired): Promise<Problem | undefined> {
  // A process of the service that does not answer may still hold the ports itself.
  const isHanging = job?.pid !== undefined && !service;
  if (desired.isFirstInstallation || isHanging) return undefined;
  return whyCannotListen(desired.settings, service?.health);
}

function serversToTry({ service }: CurrentState, desired: Desired, action: Plan['action']): Server[] {
  const { mode, servers, record } = desired;
  // A first `install --no-start` prepares a disk image, perhaps where no server can be reached.
  if (desired.isUntriable || (mode === 'install, no start' && desired.isFirstInstallation)) return [];
  if (mode === 'install' || action === 'restart' || desired.program) return servers;
  // A login that has worked and that stays as it is needs no trial, so access can be narrowed whatever the servers do.
  return servers.filter((server) => {
    if (!record.hasWorked(server)) return true;
    if (!service) return desired.changesLogin;
    return !usesLogin(server, service.health) || upstreamAt(server, service.health)?.state === 'unauthenticated';
  });
}

async function tryLogins(state: CurrentState, desired: Desired, servers: Server[]): Promise<ServerFinding[]> {
  const { layout, service } = state;
  if (servers.length === 0) return [];
  if (needsInstalledDoctor(state, desired)) {
    const checksOf = await runInstalledDoctor(state, desired);
    return servers.map((server) => findingOf(server, checksOf(server)));
  }

  // The new account never runs a key command that the old one wrote: `uninheritableSettings` has refused that.
  if (layout.kind === 'daemon') confineTo(desired.ownership.account);
  try {
    const triesAt = (server: Server) => (upstreamAt(server, service?.health)?.state === 'unreachable' ? 1 : 2);
    return await Promise.all(servers.map((server) => tryLogin(server, desired, { tries: triesAt(server) })));
  } finally {
    await confineToServiceOf(layout);
  }
}

/** A second try gives a slow server more time. It also helps if another node's handshake with the same id cancels ours. */
async function tryLogin(server: Server, { settings }: Desired, { tries }: { tries: number }): Promise<ServerFinding> {
  const login = new Login(server.service, new Endpoint(server.url, settings.network), server.credential);
  let checks: Finding[] = [];
  for (let count = 0; count < tries; count++) {
    checks = (await checkServer(login, settings.network)).findings;
    if (!checks.some(hasFailed)) break;
  }
  login.endpoint.pool.closeIdle();
  return findingOf(server, checks);
}

function findingOf(server: Server, checks: Finding[]): ServerFinding {
  const failed = checks.find(hasFailed);
  if (!failed) return { server };
  const mayNotList = failed.check === LISTING_CHECK && failed.code === 'refused';
  const code = mayNotList ? 'may-not-list' : (failed.code ?? 'internal');
  return { server, problem: new Problem(code, failed.detail, failed.remedy) };
}

/** An idle service may not know yet that a server has gone down, or has come back. */
async function askAgain({ ops, health }: Service, failed: Server[]): Promise<Health> {
  const hasNoticed = (now: Health) => failed.every((server) => upstreamAt(server, now)?.state !== 'ready');
  await promptHealthCheck(ops, health, hasNoticed);
  return readHealthAt(ops, { isFresh: true }).catch(() => health);
}
